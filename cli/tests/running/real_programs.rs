//! Follows docs/service.md on Apache, php-fpm and PostgreSQL, whose workers `leaky_module.c` makes
//! leak, through a reload.

use std::fs::Permissions;
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;

use nix::sys::signal::killpg;
use tempfile::TempDir;

use super::*;

/// Each loses 20,000 bytes.
const REQUESTS: u64 = 4000;
const AS_NOBODY: &str = "setpriv --reuid=nobody --regid=nogroup --clear-groups";

/// A folder that servers can use after they have given up root.
struct Site(TempDir);

/// In a process group of its own, which is killed if a test fails.
struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.0.id() as i32), Signal::SIGKILL);
        let _ = self.0.wait();
    }
}

impl Site {
    fn new() -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        fs::set_permissions(site.0.path(), Permissions::from_mode(0o777)).unwrap();
        fs::copy(cgc_tests::library().unwrap(), site.path("libcgc.so")).unwrap();
        fs::write(site.path("leaky_module.c"), include_str!("leaky_module.c")).unwrap();
        site.run("install -m 666 /dev/null gc.jsonl");
        site
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    fn shell(&self, line: &str) -> Command {
        let mut command = Command::new("sh");
        command.args(["-ec", line]).current_dir(&self.0);
        command.env("CGC", env!("CARGO_BIN_EXE_cgc"));
        command
    }

    #[track_caller]
    fn run(&self, line: &str) -> String {
        succeeds(&mut self.shell(line))
    }

    fn build_module(&self, linked_with: &str) {
        self.run(&format!(
            "cc -O2 -g -Wall -Wextra -Werror -shared -fPIC leaky_module.c -o leaky.so \
             -Wl,--no-as-needed {linked_with}"
        ));
    }

    fn start(&self, line: &str) -> Server {
        let mut command = self.shell(&format!("exec 2>>errors; exec {line}"));
        Server(command.process_group(0).spawn().unwrap())
    }

    fn start_under_cgc(&self, line: &str) -> Server {
        self.start(&format!(
            "\"$CGC\" run --library ./libcgc.so --stats gc.jsonl -- {line}"
        ))
    }

    /// Gives its command line and its port.
    fn configure_apache(&self, more: &str) -> (String, u16) {
        let port = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
            .port();
        let modules = ["mpm_event", "authz_core", "proxy", "proxy_fcgi"]
            .map(|it| format!("LoadModule {it}_module /usr/lib/apache2/modules/mod_{it}.so\n"));
        let (modules, here) = (modules.concat(), self.path(""));
        let text = format!(
            "{modules}User nobody\nGroup nogroup\nListen 127.0.0.1:{port}\nServerName localhost\n\
             StartServers 2\nDocumentRoot {here}\nPidFile {here}pid\nDefaultRuntimeDir {here}\n\
             ErrorLog {here}errors\n{more}\n"
        );
        fs::write(self.path("apache.conf"), text).unwrap();
        (format!("apache2 -f {here}apache.conf -DFOREGROUND"), port)
    }

    /// Every answer must be right.
    fn fetch(&self, port: u16, page: &str) {
        eventually("it listens", || {
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        let url = format!("http://127.0.0.1:{port}/{page}");
        let curl = "curl -fsS --noproxy '*' --retry 9 --retry-all-errors";
        let text = self.run(&format!("{curl} '{url}?[1-{REQUESTS}]' 2>/dev/null"));
        assert_eq!(text, "served\n".repeat(REQUESTS as usize));
    }

    fn follow_the_guide(&self, master: &Server, reload: Signal, serve: impl Fn()) {
        let id = master.0.id() as i32;
        let status = || {
            let text = self.run(&format!(
                "\"$CGC\" status --json --children {id} 2>/dev/null"
            ));
            Vec::from_iter(
                text.lines()
                    .map(|it| serde_json::from_str::<Value>(it).unwrap()),
            )
        };
        let total = |field| {
            status()
                .iter()
                .map(|it| it[field].as_u64().unwrap())
                .sum::<u64>()
        };
        serve();
        assert!(succeeds(&mut cgc(&format!("status {id}"))).contains("--children"));

        let mut sampling = self.start(&format!(
            "\"$CGC\" leaks --interval 200ms --json leaks.json --children --pid {id} 2>leaks"
        ));
        let report = || {
            let text = fs::read(self.path("leaks.json")).unwrap_or_default();
            serde_json::from_slice::<Value>(&text).unwrap_or_default()
        };
        let leakers = || {
            let rows = report()["processes"]
                .as_array()
                .cloned()
                .unwrap_or_default();
            let rows = rows
                .into_iter()
                .filter(|it| it["bytes"].as_u64() > Some(MIB));
            Vec::from_iter(rows.map(|it| it["pid"].clone()))
        };
        let serve_until = |is_seen: &dyn Fn(&Value) -> bool| {
            let is_met = (0..20).any(|_| (serve(), leakers().iter().any(is_seen)).1);
            assert!(is_met, "{}", self.run("cat leaks"));
        };
        serve_until(&|_| true);
        let before = Vec::from_iter(status().iter().map(|it| it["pid"].clone()).chain(leakers()));
        kill(Pid::from_raw(id), reload).unwrap();
        serve_until(&|it| !before.contains(it));
        kill(Pid::from_raw(sampling.0.id() as i32), Signal::SIGINT).unwrap();
        assert!(sampling.0.wait().unwrap().success());
        assert_eq!(report()["sites"][0]["stack"][0]["function"], "lose_request");
        assert!(!leakers().contains(&id.into()));

        for line in ["disable", "enable", "collect"] {
            succeeds(&mut cgc(&format!("{line} --children {id}")));
        }
        serve();
        assert_eq!(total("invalid_frees"), 0);
        let log = fs::read_to_string(self.path("gc.jsonl")).unwrap();
        let events = log
            .lines()
            .filter_map(|it| serde_json::from_str::<Value>(it).ok());
        let collections = events.filter(|it| it["event"] == "collection");
        let reclaimed: u64 = collections
            .map(|it| it["reclaimed_bytes"].as_u64().unwrap())
            .sum();
        let lost = 4 * REQUESTS * 20_000;
        assert!(
            reclaimed > lost / 2 && total("rss_bytes") < lost / 3,
            "{:?}",
            status()
        );
        let verdict = self.run("\"$CGC\" report gc.jsonl");
        assert!(verdict.contains("The leak is bounded"), "{verdict}");
        assert!(!self.run("cat errors").contains("signal 11"));
    }
}

#[test]
#[ignore = "needs apache2-bin"]
fn apache() {
    if !is_root() {
        return;
    }
    let site = Site::new();
    site.build_module("");
    site.run("echo served >page");
    let (line, port) = site.configure_apache(&format!("LoadFile {}", site.path("leaky.so")));
    let master = site.start_under_cgc(&line);
    site.follow_the_guide(&master, Signal::SIGUSR1, || site.fetch(port, "page"));
}

#[test]
#[ignore = "needs apache2-bin and php-fpm"]
fn php_fpm() {
    if !is_root() {
        return;
    }
    let site = Site::new();
    site.build_module("");
    let here = site.path("");
    let page = format!(
        r#"<?php FFI::cdef("int lose_request(void *);", "{here}leaky.so")->lose_request(null); echo "served\n";"#
    );
    fs::write(site.path("page.php"), page).unwrap();
    let pool = format!(
        "[global]\nerror_log={here}errors\n[www]\nuser=nobody\ngroup=nogroup\nlisten={here}socket\n\
         listen.mode=0666\npm=static\npm.max_children=2\n"
    );
    fs::write(site.path("fpm.conf"), pool).unwrap();
    let master = site.start_under_cgc(&format!(
        "$(ls /usr/sbin/php-fpm* | tail -n 1) -F -y {here}fpm.conf -d ffi.enable=true"
    ));
    let (line, port) = site.configure_apache(&format!(
        "SetHandler \"proxy:unix:{here}socket|fcgi://php\""
    ));
    let _front = site.start(&line);
    site.follow_the_guide(&master, Signal::SIGUSR2, || site.fetch(port, "page.php"));
}

#[test]
#[ignore = "needs postgresql"]
fn postgresql() {
    if !is_root() {
        return;
    }
    let site = Site::new();
    let (here, home) = (
        site.path(""),
        site.run("ls -d /usr/lib/postgresql/* | tail -n 1"),
    );
    let home = home.trim();
    site.build_module(&format!("{home}/lib/plpgsql.so"));
    site.run(&format!(
        "{AS_NOBODY} {home}/bin/initdb --no-sync -A trust -U test -D data"
    ));
    let master = site.start_under_cgc(&format!(
        "{AS_NOBODY} {home}/bin/postgres -D data -k {here} -c listen_addresses="
    ));
    let psql = format!("{home}/bin/psql -XAtq -v ON_ERROR_STOP=1 -h {here} -U test postgres");
    let create = format!(
        "create function lose() returns bool as '{here}leaky.so', 'lose_in_sql' language c"
    );
    eventually("it is up", || {
        let output = site.shell(&format!("{psql} -c \"{create}\"")).output();
        output.unwrap().status.success()
    });
    // Each client has a process, which must last for long enough to be seen.
    let batch = format!(
        "select count(lose()) from generate_series(1, {}); select pg_sleep(0.1);\n",
        REQUESTS / 40
    );
    fs::write(site.path("client.sql"), batch.repeat(40)).unwrap();
    site.follow_the_guide(&master, Signal::SIGHUP, || {
        let counts = site.run(&format!("{psql} -f client.sql"));
        assert_eq!(counts, format!("{}\n\n", REQUESTS / 40).repeat(40));
    });
    // Its helpers are in process groups of their own, and it has shared memory to remove.
    site.run(&format!(
        "{AS_NOBODY} {home}/bin/pg_ctl -D data -m immediate -W stop"
    ));
    eventually("it is down", || {
        !Path::new(&site.path("data/postmaster.pid")).exists()
    });
}
