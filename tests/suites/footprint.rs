//! The heap leaves untouched memory alone, gives back what idles, and shares what it inherited.

use anyhow::Result;
use cgc_tests::{Run, with_each_collector};

fn passes(scenario: &str) -> Result<()> {
    with_each_collector(|collector| {
        // What a fast leak adds while it is marked beside the program depends on the machine's load.
        let run = Run::probe("footprint", scenario)?
            .env("CGC_SPARE", "0")
            .env("CGC_MARKING", "stopped");
        run.collector(collector).passes()?.reclaimed_garbage()
    })
}

scenarios!(passes:
    idle_buffers, pointers_amid_untouched_pages, sparse_calloc, idle_threads, thinned_heap,
    idle_threads_without_a_leak, large_block_long_gone, built_up_before_a_leak,
    read_only_view_near_a_limit, view_that_was_writable,
    prefork_worker, chain_from_an_inherited_link, adopted_heap,
);
