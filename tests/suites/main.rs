//! The tests that need more than a case's fixed expectations: a setting, a warning, a figure.
//! Most run a scenario from `tests/probes`.

/// Makes a test of each name, which passes that name to `$check`.
macro_rules! scenarios {
    ($check:path: $($name:ident),+ $(,)?) => {$(
        #[test]
        fn $name() -> anyhow::Result<()> {
            $check(stringify!($name))
        }
    )+};
}

mod allocators;
mod api;
mod demos;
mod exports;
mod filters;
mod footprint;
mod heap;
mod interposed;
mod io_uring;
mod layout;
mod limits;
mod log_file;
mod manual;
mod marking;
mod marking_model;
mod precision;
mod quarantine;
mod settings;
mod shim_header;
mod skipped;
mod snapshot;
mod sparing;
mod spill;
mod stalls;
mod statistics;
mod surroundings;
mod tls_descriptors;
mod unproved_calls;
