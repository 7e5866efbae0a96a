//! The fast paths, pointer lookup, the scan kernels and marking, each alone.

use cgc_internals::arch::cpu;
use cgc_internals::base::{Address, Extent, KIB, MIB, Stopped, WORD};
use cgc_internals::config::Pointers;
use cgc_internals::heap::class::Class;
use cgc_internals::heap::origin::Origin;
use cgc_internals::heap::{self, Object, cache, room};
use cgc_internals::mark::{Condemned, Garbage, Marker, Options};
use cgc_internals::os::PAGE;
use cgc_internals::os::signal::Blocked;
use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use std::hint::black_box;

fn allocate(size: usize) -> Address {
    static START: std::sync::Once = std::sync::Once::new();
    START.call_once(|| heap::init(usize::MAX, true));
    let start = match Class::for_size(size) {
        Some(class) => room::allocate_small(class, room::Care::default()),
        None => room::allocate_large(size, PAGE, false, |_| false, Origin(0)),
    };
    start.expect("out of memory")
}

fn free(start: Address) {
    if !cache::try_push(start) {
        room::free(Object::allocated_at(start).expect("not allocated"));
    }
}

fn random_numbers() -> impl Iterator<Item = usize> {
    std::iter::successors(Some(0x9E37_79B9_usize), |&state| {
        let state = state ^ state << 13;
        let state = state ^ state >> 7;
        Some(state ^ state << 17)
    })
}

fn malloc_and_free(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("malloc_free");
    free(allocate(64));
    group.bench_function("one_at_a_time", |timer| {
        timer.iter(|| {
            // SAFETY: allocating above gave this thread a cache.
            let cached =
                Class::for_size(black_box(64)).and_then(|class| unsafe { cache::pop(class) });
            free(black_box(cached.unwrap_or_else(|| allocate(64))));
        });
    });
    for size in [64, 4 * KIB, 256 * KIB] {
        let mut batch = vec![Address::NULL; (2 * MIB / size).min(4096)];
        group.throughput(Throughput::Elements(batch.len() as u64));
        group.bench_function(format!("batches_of_{size}_bytes"), |timer| {
            timer.iter(|| {
                batch.fill_with(|| allocate(size));
                batch.iter().copied().for_each(free);
            });
        });
    }
}

fn pointer_lookup(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("lookup");
    for (name, size, count) in [("small", 200, 4096), ("large", 4 * MIB, 64)] {
        let objects: Vec<_> = (0..count).map(|_| allocate(size)).collect();
        let inside = random_numbers().map(|random| objects[random % count] + (random >> 20) % size);
        let inside: Vec<_> = inside.take(4096).collect();
        group.throughput(Throughput::Elements(inside.len() as u64));
        group.bench_function(name, |timer| {
            timer.iter(|| {
                inside
                    .iter()
                    .filter_map(|&it| Object::containing(it))
                    .map(|it| it.extent.start)
                    .max()
            });
        });
        objects.into_iter().for_each(free);
    }
}

/// Marks from `roots`, keeps everything, and returns the bytes that were reached.
fn mark(roots: &[usize], wide_vectors: bool, markers: usize) -> usize {
    let options = Options {
        pointers: Pointers::Any,
        markers,
        wide_vectors,
    };
    let _blocked = (markers > 1).then(Blocked::all);
    // SAFETY: no other thread uses this heap, signals are blocked for the markers, and a slice is readable.
    unsafe {
        let stopped = Stopped::assume();
        let scan = |marker: &mut dyn Marker| {
            marker.scan(Extent::of(roots));
            Ok::<_, ()>(())
        };
        let (mut garbage, ()) = Condemned::find(
            heap::View::new(&stopped, heap::Coverage::Partial, &[]),
            options,
            scan,
        )
        .unwrap();
        let reached_bytes = garbage.kept_bytes();
        if garbage.bytes() > 0 {
            garbage.clear();
        }
        reached_bytes
    }
}

fn scan_kernels(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("scan");
    let target = allocate(32);
    let random: Vec<_> = random_numbers().take(256 * KIB / WORD).collect();
    let dense: Vec<_> = random
        .iter()
        .map(|&word| if word % 3 == 0 { target.0 } else { word })
        .collect();
    group.throughput(Throughput::Bytes(256 * KIB as u64));
    for (data, words) in [("random_bytes", &random), ("one_pointer_in_three", &dense)] {
        group.bench_function(format!("baseline/{data}"), |timer| {
            timer.iter(|| mark(words, false, 1))
        });
        if cpu::has_wide_vectors() {
            group.bench_function(format!("wide_vectors/{data}"), |timer| {
                timer.iter(|| mark(words, true, 1))
            });
        }
    }
    free(target);
}

fn marking(criterion: &mut Criterion) {
    const NODES: usize = 1 << 20;
    let mut group = criterion.benchmark_group("mark");
    let nodes: Vec<_> = (0..NODES).map(|_| allocate(56)).collect();
    group
        .throughput(Throughput::Elements(NODES as u64))
        .sample_size(10);
    type Links = fn(usize, usize) -> [usize; 2];
    let shapes: [(&str, Links); 3] = [
        ("list", |node, _| [node + 1, node + 1]),
        ("tree", |node, _| [2 * node + 1, 2 * node + 2]),
        ("random_graph", |node, random| [node + 1, random % NODES]),
    ];
    for (shape, links) in shapes {
        for ((index, node), random) in nodes.iter().enumerate().zip(random_numbers()) {
            let targets = links(index, random).map(|it| nodes.get(it).copied().unwrap_or_default());
            // SAFETY: the node is ours, and has room for two pointers.
            unsafe { node.as_ptr::<[Address; 2]>().write(targets) };
        }
        for markers in [1, 2] {
            group.bench_function(format!("{shape}/{markers}_markers"), |timer| {
                timer.iter(|| {
                    assert!(mark(&[nodes[0].0], cpu::has_wide_vectors(), markers) >= NODES * 64);
                });
            });
        }
    }
}

criterion_group!(
    benches,
    malloc_and_free,
    pointer_lookup,
    scan_kernels,
    marking
);
criterion_main!(benches);
