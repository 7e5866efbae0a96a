//! Random object graphs in the real heap, against an exact model of what is reachable.

use super::*;
use crate::arch::cpu;
use crate::base::{Address, Extent, Stopped, WORD};
use crate::config::Pointers;
use crate::heap::class::Class;
use crate::heap::origin::Origin;
use crate::heap::{Coverage, Object, View, room, sweep};
use crate::os::PAGE;
use crate::os::signal::Blocked;
use crate::testing::{self, check};
use proptest::prelude::*;
use proptest::sample::Index;
use std::vec;
use std::vec::Vec;

fn allocate(size: usize) -> Address {
    let start = Class::for_size(size)
        .map_or_else(
            || room::allocate_large(size, PAGE, false, |_| false, Origin(0)),
            |class| room::allocate_small(class, room::Care::default()),
        )
        .unwrap();
    // SAFETY: the object is the test's own.
    unsafe { Object::allocated_at(start).unwrap().extent.fill(0) };
    start
}

fn store(at: Address, word: Address) {
    // SAFETY: callers stay inside their own objects.
    unsafe { at.as_ptr::<Address>().write_unaligned(word) }
}

/// Collects with `roots` as the only roots, and returns the live bytes.
fn collect(roots: &[Address], options: Options) -> usize {
    let _blocked = Blocked::all();
    // SAFETY: the test has the heap to itself, and a slice is readable.
    unsafe {
        let stopped = Stopped::assume();
        let scan = |marker: &mut dyn Marker| {
            marker.scan(Extent::of(roots));
            Ok::<_, ()>(())
        };
        let (garbage, ()) =
            Condemned::find(View::new(&stopped, Coverage::Partial, &[]), options, scan).unwrap();
        sweep::start(&stopped, garbage.census, garbage.kept_bytes());
        garbage.kept_bytes()
    }
}

fn options(pointers: Pointers, markers: usize, wide_vectors: bool) -> Options {
    Options {
        pointers,
        markers,
        wide_vectors: wide_vectors && cpu::has_wide_vectors(),
    }
}

#[derive(Clone, Copy, Debug)]
enum Shape {
    Start,
    Inside(Index),
    End,
    Before,
    Tagged,
}

#[test]
fn exactly_the_reachable_objects_survive() {
    let _heap = testing::heap();
    // Multiples of 16, so that the end of one object is never the word before another.
    let size = prop_oneof![8 => 2..20_usize, 2 => 20..2000_usize, 1 => 2000..9000_usize]
        .prop_map(|size| size * 16);
    let shape = prop_oneof![
        Just(Shape::Start),
        any::<Index>().prop_map(Shape::Inside),
        Just(Shape::End),
        Just(Shape::Before),
        Just(Shape::Tagged)
    ];
    let edge = (
        any::<Index>(),
        any::<Index>(),
        any::<Index>(),
        shape,
        prop_oneof![Just(0), 0..WORD],
    );
    let inputs = (
        prop::collection::vec(size, 1..60),
        prop::collection::vec(edge, 0..120),
        any::<[bool; 2]>(),
    );
    check(inputs, |(sizes, edges, [aligned_only, wide_vectors])| {
        collect(&[], options(Pointers::Any, 1, wide_vectors));
        let objects: Vec<_> = sizes.iter().map(|&size| allocate(size)).collect();
        let mut fields = std::collections::BTreeMap::new();
        for (from, field, to, shape, skew) in edges {
            let (from, to) = (from.index(objects.len()), to.index(objects.len()));
            fields.insert((from, field.index(sizes[from] / 16)), (to, shape, skew));
        }
        let mut successors = vec![Vec::new(); objects.len()];
        for ((from, field), (to, shape, skew)) in fields {
            let word = match shape {
                Shape::Start => objects[to],
                Shape::Inside(offset) => objects[to] + offset.index(sizes[to]),
                Shape::End => objects[to] + sizes[to],
                Shape::Before => objects[to] - WORD,
                Shape::Tagged => Address(objects[to].0 | (0x1_FFF2 + to % 2) << 47 | 3),
            };
            store(objects[from] + field * 16 + skew, word);
            let tagged = matches!(shape, Shape::Tagged);
            if if aligned_only {
                skew == 0 && !tagged
            } else {
                skew == 0 || !tagged
            } {
                successors[from].push(to);
                let lies_in = |&other: &usize| {
                    Object::allocated_at(objects[other])
                        .unwrap()
                        .extent
                        .contains(word)
                };
                successors[from].extend((0..objects.len()).find(lies_in));
            }
        }
        let (mut reachable, mut work) = (vec![false; objects.len()], vec![0]);
        while let Some(object) = work.pop() {
            if !core::mem::replace(&mut reachable[object], true) {
                work.extend(&successors[object]);
            }
        }

        let pointers = if aligned_only {
            Pointers::Aligned
        } else {
            Pointers::Any
        };
        let live_bytes = collect(&objects[..1], options(pointers, 1, wide_vectors));
        let survivors: Vec<_> = objects
            .iter()
            .map(|&start| Object::allocated_at(start))
            .collect();
        assert_eq!(
            survivors.iter().map(Option::is_some).collect::<Vec<_>>(),
            reachable
        );
        assert_eq!(
            survivors
                .iter()
                .flatten()
                .map(|object| object.extent.len())
                .sum::<usize>(),
            live_bytes
        );
    });
}

/// Marks a table of nodes that share their children, so that markers meet, with a dead object after
/// each node. Returns the live bytes.
fn mark_shared_graph(markers: usize) -> usize {
    const NODES: usize = 100_000;
    let table = allocate(NODES * WORD);
    let shared: Vec<_> = (0..NODES / 16).map(|_| allocate(200)).collect();
    let (mut live, mut dead) = (shared.clone(), Vec::new());
    for index in 0..NODES {
        let node = allocate(32);
        store(table + index * WORD, node);
        store(node, shared[index % shared.len()]);
        store(node + WORD, live[index * 7919 % live.len()]);
        live.push(node);
        dead.push(allocate(32));
    }
    let live_bytes = collect(&[table], options(Pointers::Any, markers, true));
    let size = |&start: &Address| Object::allocated_at(start).map(|it| it.extent.len());
    assert!(dead.iter().all(|start| size(start).is_none()));
    live.push(table);
    assert_eq!(live.iter().map(size).sum::<Option<_>>(), Some(live_bytes));
    live_bytes
}

#[test]
fn several_markers_agree_with_one() {
    let _heap = testing::heap();
    let alone = mark_shared_graph(1);
    assert_eq!([2, 4, 4].map(mark_shared_graph), [alone; 3]);
}

#[test]
fn marking_survives_a_stack_that_cannot_grow() {
    let _heap = testing::heap();
    let objects: Vec<_> = (0..30_000)
        .map(|_| [allocate(32), allocate(32), allocate(32)])
        .collect();
    objects
        .iter()
        .for_each(|&[parent, child, _]| store(parent, child));
    let roots: Vec<_> = objects.iter().map(|family| family[0]).collect();
    pool::REFUSES_WORK.set(true);
    collect(&roots, options(Pointers::Any, 1, true));
    pool::REFUSES_WORK.set(false);
    assert!(
        objects.iter().all(
            |family| family.map(|it| Object::allocated_at(it).is_some()) == [true, true, false]
        )
    );
}
