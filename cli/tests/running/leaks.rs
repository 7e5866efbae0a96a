//! `cgc leaks --pid`.

use super::*;

/// The report must name the one function that leaks, and nothing that was lost before.
#[track_caller]
fn finds_the_leak(service: &Service, flags: &str) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let line = format!(
        "leaks {flags} --error-exitcode 7 --json {} --pid",
        file.path().display()
    );
    let text = ends_with(7, service.cgc(&line).output().unwrap());
    assert!(
        text.contains("lose_request (") && text.contains("service.c:"),
        "{text}"
    );
    assert!(!text.contains("no last marking"), "{text}");
    let report: Value = serde_json::from_slice(&fs::read(file.path()).unwrap()).unwrap();
    let sites = report["sites"].as_array().unwrap();
    assert!(
        !sites.is_empty()
            && sites
                .iter()
                .all(|it| it["stack"][0]["function"] == "lose_request"),
        "{text}"
    );
    assert_eq!(service.status()["sampling"], false);
}

#[test]
fn samples_a_service_whose_cycles_run_beside_it() {
    let mut command = Service::command("leak worker threads");
    command.envs([("CGC_MARKING", "concurrent"), ("CGC_SPARE", "64K")]);
    let service = Service::spawn(command.env("CGC_STRESS", "256K"));
    eventually("it collects", || service.number("collections") > 3);
    finds_the_leak(&service, "--for 1s");
    service.ends_soundly();
}

fn start_sampling(service: &Service) -> Child {
    let mut command = service.cgc("leaks --interval 0 --pid");
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    let mut line = String::new();
    BufReader::new(child.stderr.as_mut().unwrap())
        .read_line(&mut line)
        .unwrap();
    assert!(line.contains("until interrupted"), "{line}");
    child
}

/// Whether the library has a session, which `cgc status` would not say of one without a heartbeat.
fn is_tracing(service: &Service) -> bool {
    const SESSION_AT: u64 = 12 * 8;
    let ((memory, panel), mut session) = (service.panel(), [0; 8]);
    (memory.read_exact_at(&mut session, panel + SESSION_AT)).unwrap();
    session != [0; 8]
}

#[test]
fn samples_lets_go_and_leaves_the_process_reclaiming() {
    for line in ["leak", "leak worker threads"] {
        let service = Service::start(line);
        finds_the_leak(&service, "--for 1s --interval 300ms");
        assert!(!is_tracing(&service));
        finds_the_leak(&service, "--for 500ms --exact");
        assert!(service.number("reclaimed_bytes") > 40 * MIB);
        service.ends_soundly();
    }
}

#[test]
fn names_what_holds_reachable_growth() {
    let growing = |service: Service| {
        let file = tempfile::NamedTempFile::new().unwrap();
        let line = format!(
            "leaks --for 2s --error-exitcode 7 --json {} --pid",
            file.path().display()
        );
        let text = succeeds(&mut service.cgc(&line));
        service.ends_soundly();
        let report: Value = serde_json::from_slice(&fs::read(file.path()).unwrap()).unwrap();
        (report["growing"].as_array().unwrap().clone(), text)
    };
    for service in [Service::start("grow")]
        .into_iter()
        .chain(Service::in_container("grow"))
    {
        let (entries, text) = growing(service);
        assert_eq!(entries.len(), 1, "{text}");
        assert_eq!(entries[0]["stack"][0]["function"], "remember_session");
        assert!(
            entries[0]["held_by"]
                .as_str()
                .unwrap()
                .contains("`sessions`"),
            "{text}"
        );
    }
    let (entries, text) = growing(Service::start("allocate"));
    assert!(entries.is_empty(), "{text}");
}

#[test]
fn a_sampled_process_goes_on_spilling() {
    let folder = tempfile::tempdir().unwrap();
    let service = Service::spawn(Service::command("grow").env("CGC_SPILL", folder.path()));
    let sampling = start_sampling(&service);
    let before = service.number("spilled_bytes");
    eventually("more is spilled", || {
        service.number("spilled_bytes") > before + 8 * MIB
    });
    kill(Pid::from_raw(sampling.id() as i32), Signal::SIGINT).unwrap();
    let text = ends_with(0, sampling.wait_with_output().unwrap());
    assert!(text.contains("held by global `sessions`"), "{text}");
    service.ends_soundly();
}

#[test]
fn any_number_of_sessions_may_follow_each_other() {
    let service = Service::start("allocate");
    let mappings = || service.file("maps").lines().count();
    succeeds(&mut service.cgc("leaks --for 20ms --pid"));
    let after_one = mappings();
    for _ in 0..30 {
        let text = succeeds(&mut service.cgc("leaks --for 20ms --error-exitcode 1 --pid"));
        assert!(!text.contains("serve_request"), "{text}");
    }
    assert!(mappings() <= after_one + 4);
    service.ends_soundly();
}

#[test]
fn names_frames_in_a_container_and_after_chroot() {
    let confined = is_root().then(|| Service::start("leak chroot nobody"));
    for service in confined.into_iter().chain(Service::in_container("leak")) {
        finds_the_leak(&service, "--for 500ms");
        service.ends_soundly();
    }
}

#[test]
fn reports_when_interrupted_and_shares_the_process_meanwhile() {
    let mut service = Service::start("leak forks");
    let command = start_sampling(&service);
    assert_eq!(service.status()["sampling"], true);
    is_refused(
        &mut service.cgc("leaks --pid"),
        "another cgc leaks is sampling",
    );
    succeeds(&mut service.cgc("collect"));

    service.signal(Signal::SIGUSR2);
    let child = succeeds(&mut cgc(&format!(
        "status --json {}",
        service.line().trim()
    )));
    assert!(child.contains(r#""sampling":false"#), "{child}");

    // Longer than the lease.
    thread::sleep(Duration::from_secs(6));
    assert!(is_tracing(&service));
    kill(Pid::from_raw(command.id() as i32), Signal::SIGINT).unwrap();
    let text = ends_with(0, command.wait_with_output().unwrap());
    assert!(text.contains("lose_request"), "{text}");
    assert!(!is_tracing(&service));
    service.ends_soundly();
}

#[test]
fn sampling_ends_when_the_command_is_killed() {
    let service = Service::start("leak worker");
    let mut command = start_sampling(&service);
    assert!(is_tracing(&service));
    command.kill().unwrap();
    command.wait().unwrap();
    eventually("sampling ends", || !is_tracing(&service));
    finds_the_leak(&service, "--for 500ms");
    service.ends_soundly();
}

#[test]
fn reports_what_it_knows_when_the_process_ends() {
    let service = Service::start("leak");
    let command = start_sampling(&service);
    thread::sleep(Duration::from_millis(200));
    succeeds(&mut service.cgc("collect"));
    thread::sleep(Duration::from_secs(2));
    service.ends_soundly();
    let text = ends_with(0, command.wait_with_output().unwrap());
    assert!(
        text.contains("has ended") && text.contains("lose_request"),
        "{text}"
    );
}

#[test]
fn refuses_what_does_not_apply_to_a_running_process() {
    for line in [
        "--pid 1 -- true",
        "--pid 1 --growth 5",
        "--pid 1 --reclaim",
        "--for 1s -- true",
    ] {
        is_refused(&mut cgc(&format!("leaks {line}")), "cannot be used with");
    }
    is_refused(&mut cgc("leaks --for 1s"), "required");
    let sandboxed = Service::start("leak filter");
    is_refused(&mut sandboxed.cgc("leaks --pid"), "seccomp filter");
    sandboxed.ends_soundly();
}
