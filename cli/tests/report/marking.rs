//! Logs of collections that ran beside the program.

use super::*;

#[test]
fn tells_the_ways_of_marking_and_the_cause_of_a_long_pause() {
    let marked = |number, way: &str, cause: &str, [all, longest, cycle]: [u32; 3]| {
        let times = format!(r#""pause_ms":{all},"max_pause_ms":{longest},"cycle_ms":{cycle}"#);
        let fields = format!(r#"{times},"marking":"{way}","marking_cause":"{cause}""#);
        collection(0, number, 2).replace(r#""pause_ms":1"#, &fields)
    };
    let beside = marked(1, "concurrent", "", [90, 3, 1200]);
    let text = report(&beside, &[]).unwrap();
    assert_has(
        &text,
        &[
            "Marking 1 concurrent",
            "longest 1.2 s",
            "longest 3 ms Time paused 90 ms",
        ],
    );
    assert!(!text.contains("The longest pause"), "{text}");

    let log = beside + &marked(2, "stopped", cgc_abi::marking::cause::NO_TRACKING, [500; 3]);
    let advice = [
        "of 500 ms, lasted for the marking, since the kernel",
        "--marking snapshot",
    ];
    assert_has(&report(&log, &[]).unwrap(), &advice);
    assert_has(
        &page(&log, &[]),
        &["1 stopped, since the kernel", "Length of cycles"],
    );
}
