//! The wrappers that are exported under glibc's symbol versions. All others have no version, and so
//! stand in for any.
//!
//! `name@@VERSION` also serves a caller that names no version, such as `dlsym` or a program that was
//! linked against this library before it had any. `name@VERSION` serves only callers of that version.
//! `cshim/versions.map` declares the versions. That takes the linker LLD, without which every caller gets the newest.

/// Exports the shim's `cgc_wrap_WRAPPER` as each of the symbols.
#[cfg(symbol_versions)]
macro_rules! export_versions {
    ($($wrapper:ident: $($symbol:literal)+;)+) => {$($(
        $crate::arch::symbols::versioned_alias!($symbol = concat!("cgc_wrap_", stringify!($wrapper)));
    )+)+};
}

// Functions whose old version behaves otherwise.
#[cfg(symbol_versions)]
export_versions! {
    lio_listio: "lio_listio@@GLIBC_2.4" "lio_listio@GLIBC_2.34";
    old_lio_listio: "lio_listio@GLIBC_2.2.5";
    lio_listio64: "lio_listio64@@GLIBC_2.4" "lio_listio64@GLIBC_2.34";
    old_lio_listio64: "lio_listio64@GLIBC_2.2.5";
    posix_spawn: "posix_spawn@@GLIBC_2.15";
    old_posix_spawn: "posix_spawn@GLIBC_2.2.5";
    posix_spawnp: "posix_spawnp@@GLIBC_2.15";
    old_posix_spawnp: "posix_spawnp@GLIBC_2.2.5";
    quick_exit: "quick_exit@@GLIBC_2.24";
    old_quick_exit: "quick_exit@GLIBC_2.10";
    timer_create: "timer_create@@GLIBC_2.3.3" "timer_create@GLIBC_2.34";
    old_timer_create: "timer_create@GLIBC_2.2.5";
    timer_delete: "timer_delete@@GLIBC_2.3.3" "timer_delete@GLIBC_2.34";
    old_timer_delete: "timer_delete@GLIBC_2.2.5";
    timer_getoverrun: "timer_getoverrun@@GLIBC_2.3.3" "timer_getoverrun@GLIBC_2.34";
    old_timer_getoverrun: "timer_getoverrun@GLIBC_2.2.5";
    timer_gettime: "timer_gettime@@GLIBC_2.3.3" "timer_gettime@GLIBC_2.34";
    old_timer_gettime: "timer_gettime@GLIBC_2.2.5";
    timer_settime: "timer_settime@@GLIBC_2.3.3" "timer_settime@GLIBC_2.34";
    old_timer_settime: "timer_settime@GLIBC_2.2.5";
}

// Functions that an old glibc lacks, or keeps in libpthread. Without a default version, a weak
// reference or `dlsym` finds them only where glibc has them.
#[cfg(symbol_versions)]
export_versions! {
    epoll_pwait2: "epoll_pwait2@GLIBC_2.35";
    execveat: "execveat@GLIBC_2.34";
    process_madvise: "process_madvise@GLIBC_2.36";
    pthread_create: "pthread_create@GLIBC_2.2.5" "pthread_create@GLIBC_2.34";
    thrd_create: "thrd_create@GLIBC_2.28" "thrd_create@GLIBC_2.34";
    thrd_sleep: "thrd_sleep@GLIBC_2.28";
}

// `build.rs` has found no linker that can give versions.
#[cfg(not(symbol_versions))]
super::shim::export_wrappers! {
    lio_listio lio_listio64 posix_spawn posix_spawnp quick_exit timer_create timer_delete
    timer_getoverrun timer_gettime timer_settime epoll_pwait2 execveat thrd_sleep
    process_madvise pthread_create thrd_create
}
