//! Every subcommand has examples in its help, a man page and completions.

use std::fs;
use std::process::Command;

fn cgc(arguments: &[&str]) -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_cgc"))
        .args(arguments)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn documents_every_subcommand() {
    let pages = tempfile::tempdir().unwrap();
    cgc(&["man", "--dir", pages.path().to_str().unwrap()]);
    let main_page = cgc(&["man"]);
    let scripts = ["bash", "zsh", "fish"].map(|shell| cgc(&["completions", shell]));

    let help = cgc(&["--help"]);
    let listing = help.lines().skip_while(|&line| line != "Commands:").skip(1);
    let names = listing
        .filter(|line| !line.starts_with("   "))
        .map_while(|line| line.split_whitespace().next());
    let names: Vec<_> = names.filter(|&name| name != "help").collect();
    assert!(names.contains(&"run"), "{help}");
    for name in names {
        assert!(cgc(&[name, "--help"]).contains("Examples:"), "{name}");
        let page = fs::read_to_string(pages.path().join(format!("cgc-{name}.1"))).unwrap();
        assert!(page.contains(".SH EXAMPLES"), "{name}");
        // `make uninstall` finds the pages by these lines.
        assert!(
            main_page.contains(&format!("\ncgc\\-{name}(1)\n")),
            "{name}"
        );
        assert!(scripts.iter().all(|script| script.contains(name)), "{name}");
    }
}
