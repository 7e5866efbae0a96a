//! Where the names of frames come from.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::{fs, thread};

use lzma_rust2::{XzOptions, XzWriter};
use nix::sys::stat::Mode;
use nix::unistd::mkfifo;

use crate::{Bench, Ran};

const BUILD_ID: &str = "c0ffee00112233445566778899aabbccddeeff00";
const WITH_LINES: &str = "at inlined_helper (";
const WITHOUT_NAMES: &str = "at ??? (leaks+0x";

/// With `./leaks` stripped, and its debug information in `kept`.
fn stripped() -> Bench {
    let bench = Bench::with("leaks", &[&format!("-Wl,--build-id=0x{BUILD_ID}")]);
    bench.tool("objcopy", &["--only-keep-debug", "leaks", "kept"]);
    bench.tool("objcopy", &["--strip-all", "leaks"]);
    bench
}

impl Bench {
    fn leaks(&self, flags: &str) -> Ran {
        self.cgc(&format!("leaks {flags} -- ./leaks plain")).ends(0)
    }

    fn place(&self, from: &str, to: &str) {
        fs::create_dir_all(self.path(to).parent().unwrap()).unwrap();
        fs::copy(self.path(from), self.path(to)).unwrap();
    }

    fn make_fifo(&self, name: &str) {
        let _ = fs::remove_file(self.path(name));
        mkfifo(&self.path(name), Mode::S_IRWXU).unwrap();
    }
}

#[test]
fn reads_split_dwarf_but_not_a_fifo_in_its_place() {
    let bench = Bench::empty();
    bench.compile("leaks", "leaks.o", &["-c", "-gsplit-dwarf"]);
    bench.tool("cc", &["-pthread", "leaks.o", "-o", "leaks"]);
    bench.leaks("").says(WITH_LINES);
    bench.make_fifo("leaks.dwo");
    bench.make_fifo("leaks.dwp");
    let ran = bench.leaks("").says("by leak_large (");
    assert!(!ran.stderr.contains(WITH_LINES));
}

#[test]
fn passes_over_a_debug_link_to_a_fifo() {
    let bench = stripped();
    bench.tool("objcopy", &["--add-gnu-debuglink=kept", "leaks"]);
    bench.leaks("").says(WITH_LINES);
    bench.make_fifo("kept");
    bench.leaks("").says(WITHOUT_NAMES);
}

#[test]
fn searches_a_debug_dir_by_build_id_and_by_name() {
    let bench = stripped();
    let by_id = format!(".build-id/c0/{}.debug", &BUILD_ID[2..]);
    let unpacked = format!("usr/lib/debug/{by_id}");
    for (folder, name) in [("a", &*by_id), ("b", &unpacked), ("c", "leaks.debug")] {
        bench.place("kept", &format!("{folder}/{name}"));
        bench
            .leaks(&format!("--debug-dir {folder}"))
            .says(WITH_LINES);
    }
    bench.compile("leaks", "c/leaks.debug", &["-O0", "-Wl,--build-id"]);
    bench.leaks("--debug-dir c").says(WITHOUT_NAMES);
    let ran = bench.cgc("leaks --debug-dir missing -- true");
    ran.ends(2).says("missing");
}

#[test]
fn reads_mini_debug_info() {
    let bench = stripped();
    bench.tool("objcopy", &["--strip-debug", "kept"]);
    let mut packer = XzWriter::new(Vec::new(), XzOptions::with_preset(0)).unwrap();
    packer
        .write_all(&fs::read(bench.path("kept")).unwrap())
        .unwrap();
    fs::write(bench.path("kept"), packer.finish().unwrap()).unwrap();
    bench.tool("objcopy", &["--add-section=.gnu_debugdata=kept", "leaks"]);
    bench.leaks("").says("by leak_large (leaks+0x");
}

/// Answers on loopback with `file` for the program's build ID, and with 404 for any other.
fn serve(file: Vec<u8>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines = BufReader::new(&stream).lines().map(Result::unwrap);
            let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
            let (status, body) =
                match head[0] == format!("GET /buildid/{BUILD_ID}/debuginfo HTTP/1.1") {
                    true => ("200 OK", &file[..]),
                    false => ("404 Not Found", &[][..]),
                };
            let length = body.len();
            let head = format!(
                "HTTP/1.1 {status}\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n"
            );
            stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
        }
    });
    url
}

#[test]
fn asks_the_users_debuginfod_servers_and_keeps_what_is_right() {
    let bench = stripped();
    let with = |urls: &str| {
        let mut command = bench.command("leaks -- ./leaks plain");
        command
            .env("DEBUGINFOD_URLS", urls)
            .env("DEBUGINFOD_TIMEOUT", "5");
        command
            .env("DEBUGINFOD_CACHE_PATH", bench.path("cache"))
            .env("NO_PROXY", "*");
        Ran::from(command.output().unwrap()).ends(0)
    };
    let cached = bench.path(&format!("cache/{BUILD_ID}/debuginfo"));
    let wrong = serve(b"not ELF".into());
    with(&wrong).says(WITHOUT_NAMES);
    assert!(!cached.exists());

    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let silent = format!("http://{}", listener.local_addr().unwrap());
    let right = serve(fs::read(bench.path("kept")).unwrap());
    let ran = with(&format!("{silent} {wrong} {right}")).says(WITH_LINES);
    assert_eq!(ran.stderr.matches("no more debug files from").count(), 1);
    assert!(cached.exists());
    with(&wrong).says(WITH_LINES);
    with("").says(WITHOUT_NAMES);
}
