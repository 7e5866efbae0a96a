//! A master with workers: several IDs, `--children` and `--unit`.

use super::*;

/// The workers' names have a direction character and a control character.
const STEERING: [char; 2] = ['\u{202e}', '\u{9b}'];

fn workers(master: &mut Service) -> [i64; 2] {
    let line = master.line();
    let mut ids = line.split_whitespace().map(|it| it.parse().unwrap());
    [(); 2].map(|()| ids.next().unwrap())
}

/// The master checks that the old workers' blocks have lived.
fn reload(master: &mut Service, signal: Signal) -> [i64; 2] {
    master.signal(signal);
    assert_eq!(master.line(), "ready\n");
    workers(master)
}

fn objects(mut command: Command) -> Vec<Value> {
    let output = command.output().unwrap();
    let lines = String::from_utf8(output.stdout.clone()).unwrap();
    assert!(!ends_with(0, output).contains(STEERING));
    Vec::from_iter(lines.lines().map(|it| serde_json::from_str(it).unwrap()))
}

fn column(objects: &[Value], field: &str) -> Vec<i64> {
    Vec::from_iter(objects.iter().map(|it| it[field].as_i64().unwrap()))
}

#[test]
fn status_has_a_row_for_each_and_counts_shared_memory_once() {
    let mut master = Service::start("pause master");
    let [first, second] = workers(&mut master);
    let all = objects(master.cgc("status --json --children"));
    assert_eq!(column(&all, "pid"), [master.id.into(), first, second]);
    assert_eq!(all[1]["program"], "w\u{202e}ker\u{9b}");
    // Each has the same 48 MiB in memory.
    let resident = column(&all, "rss_bytes").iter().sum::<i64>() as u64;
    assert!((46 * MIB..70 * MIB).contains(&resident), "{resident}");

    let table = succeeds(&mut master.cgc("status --children"));
    assert!(
        table.contains("w?ker?") && table.contains("3 processes"),
        "{table}"
    );
    let metrics = succeeds(&mut master.cgc("status --prometheus --children"));
    assert_eq!(metrics.matches("# TYPE cgc_rss_bytes ").count(), 1);
    assert_eq!(metrics.matches("\ncgc_rss_bytes{").count(), 3);
    assert!(!(table + &metrics).contains(STEERING));
    master.ends_soundly();
}

#[test]
fn a_bad_id_among_several_is_an_error_that_does_not_cost_the_others() {
    let (first, second) = (Service::start("pause"), Service::start("pause"));
    let line = format!("collect {0},{0} {1}", first.id, i32::MAX);
    let text = ends_with(2, second.cgc(&line).output().unwrap());
    assert!(
        text.contains("2 processes") && text.contains("there is no process"),
        "{text}"
    );
    for service in [first, second] {
        assert!(service.number("reclaimed_bytes") > 40 * MIB);
        service.ends_soundly();
    }
}

#[test]
fn children_are_mentioned_when_they_are_left_out() {
    let mut master = Service::start("pause master");
    let [first, second] = workers(&mut master);
    for line in [
        "status",
        "collect",
        "disable",
        "enable",
        "leaks --for 0s --pid",
    ] {
        assert!(
            succeeds(&mut master.cgc(line)).contains("--children"),
            "{line}"
        );
        let all = format!("{line} {first} {second}");
        assert!(
            !succeeds(&mut master.cgc(&all)).contains("--children"),
            "{line}"
        );
    }
    master.ends_soundly();
}

/// A shell without the library, which moves itself into `group` if that is given.
fn behind_a_wrapper(group: Option<&Path>) -> (Service, i64) {
    let script = r#"[ -z "$2" ] || echo $$ >"$2/cgroup.procs"
        setpriv --pdeathsig KILL env LD_PRELOAD="$1" "$0" pause master; exit"#;
    let mut command = Command::new("sh");
    command.args(["-c", script]).arg(&*PROGRAM);
    let mut wrapper = Service::spawn(command.arg(cgc_tests::library().unwrap()).args(group));
    let [worker, _] = workers(&mut wrapper);
    (wrapper, worker)
}

#[test]
fn a_wrapper_without_the_library_leads_to_the_service() {
    let (wrapper, _) = behind_a_wrapper(None);
    is_refused(&mut wrapper.cgc("status"), "--children");
    let table = succeeds(&mut wrapper.cgc("status --children"));
    assert!(
        table.contains("sh, without the library") && table.contains("4 processes"),
        "{table}"
    );
    assert!(succeeds(&mut wrapper.cgc("collect --children")).contains("3 processes"));
}

#[test]
fn a_unit_is_the_processes_of_its_group() {
    is_refused(&mut cgc("status --unit cgc-test-none"), "no running unit");
    let name = format!("cgc-test-{}", std::process::id());
    let hierarchies = ["/sys/fs/cgroup/systemd", "/sys/fs/cgroup"].map(Path::new);
    let hierarchy = hierarchies
        .iter()
        .find(|it| it.join("cgroup.procs").exists());
    let group = hierarchy.map(|it| it.join(format!("{name}.service")));
    let group = group.filter(|it| fs::create_dir(it).is_ok());
    if !has(group.is_some(), "the right to make a cgroup") {
        return;
    }
    let ((wrapper, worker), outsider) =
        (behind_a_wrapper(group.as_deref()), Service::start("pause"));
    let ids = column(
        &objects(cgc(&format!("status --json --unit {name}"))),
        "pid",
    );
    let metrics = succeeds(&mut cgc(&format!("status --prometheus --unit {name}")));
    drop((wrapper, outsider));
    eventually("it is empty", || {
        fs::remove_dir(group.as_ref().unwrap()).is_ok()
    });
    assert!(ids.len() == 3 && ids.contains(&worker), "{ids:?}");
    assert!(metrics.contains(&format!("unit=\"{name}.service\"")));
}

#[test]
fn new_workers_of_a_disabled_master_are_disabled() {
    let mut master = Service::start("pause master");
    workers(&mut master);
    let disabled = |master: &Service| {
        let all = objects(master.cgc("status --json --children"));
        all.iter().filter(|it| it["disabled"] == true).count()
    };
    succeeds(&mut master.cgc("disable --children"));
    reload(&mut master, Signal::SIGHUP);
    assert_eq!(disabled(&master), 3);
    succeeds(&mut master.cgc("enable --children"));
    assert_eq!(disabled(&master), 0);
    master.ends_soundly();
}

#[test]
fn leaks_follows_workers_through_reloads_until_all_have_ended() {
    let mut master = Service::start("leak master");
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut command = master.cgc(&format!(
        "leaks --exact --interval 200ms --error-exitcode 7 --json {} --children --pid",
        file.path().display()
    ));
    let mut errors = tempfile::tempfile().unwrap();
    let mut sampling = command.stderr(errors.try_clone().unwrap()).spawn().unwrap();
    let rows = || {
        let report = serde_json::from_slice(&fs::read(file.path()).unwrap());
        let report: Value = report.unwrap_or_default();
        report["processes"].as_array().cloned().unwrap_or_default()
    };
    let await_leaks = |ids: [i64; 2]| {
        let has_leaked = |id| rows().iter().any(|it| it["pid"] == id && it["bytes"] != 0);
        eventually("their leaks show", || ids.into_iter().all(has_leaked));
    };
    await_leaks(workers(&mut master));
    await_leaks(reload(&mut master, Signal::SIGHUP));
    await_leaks(reload(&mut master, Signal::SIGWINCH));
    let id = master.id;
    master.ends_soundly();
    assert_eq!(sampling.wait().unwrap().code(), Some(7));

    let report: Value = serde_json::from_slice(&fs::read(file.path()).unwrap()).unwrap();
    assert_eq!(
        report["bytes"],
        column(&rows(), "bytes").iter().sum::<i64>()
    );
    assert_eq!(rows().iter().filter(|it| it["pid"] == id).count(), 2);
    assert_eq!(report["sites"][0]["stack"][0]["function"], "lose_request");
    errors.rewind().unwrap();
    let text = io::read_to_string(errors).unwrap();
    assert!(
        text.contains("w?ker?, ended") && text.contains("8 processes"),
        "{text}"
    );
}

#[test]
fn a_process_that_cannot_answer_is_named_and_costs_the_others_nothing() {
    let (deaf, leaking) = (Service::start("epoll coroutine"), Service::start("leak"));
    let line = format!("leaks --exact --for 500ms --pid {}", deaf.id);
    let text = succeeds(&mut leaking.cgc(&line));
    let omission = format!("Not sampled: service (process {})", deaf.id);
    assert!(
        text.contains(&omission) && text.contains("lose_request"),
        "{text}"
    );
    deaf.ends_soundly();
    leaking.ends_soundly();
}
