//! glibc's `backtrace`, which uses libgcc's unwinder, is the reference.

use std::ffi::{CString, c_int, c_void};
use std::hint::black_box;
use std::process::{self, Command};
use std::sync::Mutex;
use std::vec::Vec;
use std::{env, format, fs, mem, thread};

use super::*;

const ANYWHERE: Range<usize> = 0..usize::MAX;

struct Walks {
    ours: Vec<usize>,
    reference: Vec<usize>,
    end: WalkEnd,
    end_without_signals: WalkEnd,
}

#[inline(never)]
fn walk_both_ways() -> Walks {
    let mut reference = [0usize; 256];
    // SAFETY: the buffer has that many entries.
    let depth = unsafe { libc::backtrace(reference.as_mut_ptr().cast(), 256) };
    let mut ours = Vec::new();
    let end = walk_through_signals(
        Frame::current(),
        |_| true,
        |frame| {
            ours.push(frame.pc);
            true
        },
    );
    Walks {
        ours: ours[1..].to_vec(),
        reference: reference[1..depth as usize].to_vec(),
        end,
        end_without_signals: walk(Frame::current(), ANYWHERE, |_| true),
    }
}

extern "C" fn agrees_with_reference() -> c_int {
    let walks = walk_both_ways();
    let is_whole = matches!(walks.end_without_signals, WalkEnd::Outermost(_));
    c_int::from(is_whole && walks.ours == walks.reference)
}

/// Loads C code, and returns the address of its `call` and what that makes of our callback.
fn call_through(name: &str, source: &str, flags: &[&str]) -> (usize, c_int) {
    let stem = env::temp_dir().join(format!("cgc-unwind-{}-{name}", process::id()));
    let (code, library) = (stem.with_extension("c"), stem.with_extension("so"));
    fs::write(&code, source).unwrap();
    let mut compiler = Command::new("cc");
    compiler.args(["-shared", "-fPIC", "-s"]).args(flags);
    let status = compiler.arg(&code).arg("-o").arg(&library).status();
    assert!(status.unwrap().success());
    let path = CString::new(library.to_str().unwrap()).unwrap();
    // SAFETY: each source defines `call` with this signature, and is unloaded after its last use.
    let outcome = unsafe {
        let handle = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
        assert!(!handle.is_null());
        type Call = extern "C" fn(extern "C" fn() -> c_int, c_int) -> c_int;
        let call = mem::transmute::<*mut c_void, Call>(libc::dlsym(handle, c"call".as_ptr()));
        assert!(!Module::containing(call as usize).unwrap().is_permanent());
        // The second time from the cache.
        let agreed = call(agrees_with_reference, 40) & call(agrees_with_reference, 40);
        libc::dlclose(handle);
        (call as usize, agreed)
    };
    fs::remove_file(code).and(fs::remove_file(library)).unwrap();
    outcome
}

#[test]
fn threads_agree_with_the_reference_at_every_depth() {
    fn descend(depth: usize) {
        assert_eq!(agrees_with_reference(), 1);
        if depth > 0 {
            descend(black_box(depth - 1));
        }
        black_box(depth);
    }
    thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(|| descend(50))));
}

#[test]
fn follows_every_shape_of_compiled_frame() {
    let source = "
        #define KEEP(x) __asm__ volatile(\"\" : : \"r\"(x) : \"memory\")
        #define FRAME static __attribute__((noinline)) int
        typedef int (*callback)(void);
        FRAME huge(callback f) { char a[1 << 22]; KEEP(a); int r = f(); KEEP(a); return r; }
        FRAME sized(callback f, int n) { char a[n]; KEEP(a); int r = huge(f); KEEP(a); return r; }
        FRAME realigned(callback f, int n) {
            _Alignas(64) char a[64]; char b[n];
            KEEP(a); KEEP(b); int r = sized(f, n); KEEP(a); return r;
        }
        int call(callback f, int n) { int r = realigned(f, n); KEEP(r); return r; }";
    let roomy = thread::Builder::new().stack_size(16 << 20);
    let shapes = move || {
        for flag in ["-O0", "-O2", "-Os"] {
            assert_eq!(call_through("shapes", source, &[flag]).1, 1, "{flag}");
        }
    };
    roomy.spawn(shapes).unwrap().join().unwrap();
}

#[test]
fn a_library_in_the_place_of_another_gets_its_own_rules() {
    let source = "int call(int (*f)(void), int n) {
        volatile char a[SIZE]; a[0] = n; int r = f(); return r + a[0] - n; }";
    let place = "-Wl,-Ttext-segment=0x123400000000";
    let first = call_through("first", source, &["-O2", "-DSIZE=200", place]);
    let second = call_through("second", source, &["-O2", "-DSIZE=600", place]);
    assert_eq!((first.0, first.1, second.1), (second.0, 1, 1));
}

#[test]
fn code_without_tables_loses_the_walk() {
    let source = "int call(int (*f)(void), int n) { return f() + n - 40; }";
    let flags = ["-O0", "-fno-asynchronous-unwind-tables"];
    assert_eq!(call_through("bare", source, &flags).1, 0);
}

#[test]
fn crosses_a_signal_frame_only_when_asked() {
    static SEEN: Mutex<Option<Walks>> = Mutex::new(None);
    extern "C" fn handler(_: c_int) {
        *SEEN.lock().unwrap() = Some(walk_both_ways());
    }
    // SAFETY: the signal is synchronous, so the handler may do anything.
    unsafe {
        libc::signal(libc::SIGUSR2, handler as *const () as usize);
        libc::raise(libc::SIGUSR2);
    }
    let walks = SEEN.lock().unwrap().take().unwrap();
    assert!(matches!(walks.end, WalkEnd::Outermost(_)));
    assert_eq!(walks.end_without_signals, WalkEnd::Lost);
    assert_eq!(walks.ours.len(), walks.reference.len());
    let pairs = walks.ours.iter().zip(&walks.reference);
    assert_eq!(pairs.map(|(ours, its)| ours - its).sum::<usize>(), 1);
}

#[test]
fn stays_inside_the_stack_and_stops_when_told() {
    let here = Frame::current();
    assert_eq!(walk(here, here.sp..here.sp, |_| true), WalkEnd::Lost);
    assert_eq!(walk(here, ANYWHERE, |_| false), WalkEnd::Stopped);
    let WalkEnd::Outermost(last) = walk(here, ANYWHERE, |_| true) else {
        panic!("no outermost frame");
    };
    assert_eq!(
        walk(here, here.sp..last.sp, |_| true),
        WalkEnd::Outermost(last)
    );
    assert_eq!(walk(here, here.sp..last.sp - 1, |_| true), WalkEnd::Lost);
}

#[test]
fn any_address_in_libc_over_a_junk_stack_is_harmless() {
    let start = libc::qsort as *const () as usize;
    let libc = Module::containing(start).unwrap();
    assert!(libc.is_permanent());
    let junk: Vec<usize> = (0..512).map(|index| start + index * 97).collect();
    let (sp, end) = (junk.as_ptr() as usize, junk.as_ptr_range().end as usize);
    let mut frames = 0;
    for pc in (start..start + (1 << 20)).step_by(101) {
        walk(Frame { pc, sp, bp: pc }, sp..end, |frame| {
            frames += usize::from(frame.sp > sp);
            true
        });
    }
    assert!(frames > 5000, "{frames}");
}

#[test]
fn rules_are_packed_exactly_or_not_at_all() {
    let call = |offset, bp| Rule::Call {
        cfa: Cfa::StoredNearBp,
        offset,
        bp,
    };
    for rule in [
        call(-40, SavedBp::AtBp),
        call(1 << 20, SavedBp::BelowCfa(48)),
        Rule::Signal,
    ] {
        assert_eq!(rule.pack().map(Rule::unpack), Some(rule));
    }
    assert_eq!(call(1 << 22, SavedBp::Unchanged).pack(), None);
    assert_eq!(call(12, SavedBp::Unchanged).pack(), None);
    assert_eq!(call(16, SavedBp::BelowCfa(4096)).pack(), None);
}
