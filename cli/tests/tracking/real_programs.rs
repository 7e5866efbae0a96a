//! `cgc check` must pass the Debian programs that the collector is known not to harm, and leave
//! their output alone. The scripts preload `$LIB` into the program under test.

use std::fs;
use std::process::Command;

use crate::{Bench, Ran};

const PRELUDE: &str = r#"set -e -o pipefail
wait_until() { for _ in {1..1200}; do "$@" &>/dev/null && return; sleep 0.05; done; false; }
open_to_other_users() { chmod 777 .; }
source "$0""#;

fn run(name: &str, make_bash: impl Fn(&Bench) -> Command) -> Ran {
    let bench = Bench::empty();
    let line = |n: u32| {
        format!(
            "{:x} {} w{}\n",
            n.wrapping_mul(2_654_435_761) >> 8,
            n % 977,
            n % 77
        )
    };
    fs::write(
        bench.path("words.txt"),
        (0..30_000).map(line).collect::<String>(),
    )
    .unwrap();
    let script = cgc_tests::in_repository(format!("tests/programs/{name}.sh"));
    let mut bash = make_bash(&bench);
    Ran::from(
        bash.args(["-c", PRELUDE])
            .arg(script)
            .current_dir(&bench.0)
            .output()
            .unwrap(),
    )
    .ends(0)
}

macro_rules! passes {
    ($($name:ident)+) => {$(
        #[test]
        #[ignore = "needs Debian's packages; make test-programs runs it"]
        fn $name() {
            passes(stringify!($name));
        }
    )+};
}

fn passes(name: &str) {
    let checked = run(name, |bench| {
        let mut command = bench.command("check -- env -u LD_PRELOAD bash");
        command.env("LIB", cgc_tests::library().unwrap());
        command
    });
    let checked = checked.says("no hidden pointers found");
    for unwanted in [" in 0 markings", "The program ended with"] {
        assert!(!checked.stderr.contains(unwanted), "{}", checked.stderr);
    }
    assert_eq!(checked.stdout, run(name, |_| Command::new("bash")).stdout);
}

passes!(bash gawk gcc git jq lua nginx perl python redis sort sqlite xz);
