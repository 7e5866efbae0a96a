//! Each algorithm's own signature: where it puts objects, and when it collects.

use cgc_precise::{Heap, Root, Sources, TypeId, Value};

/// Allocates a tuple that takes `words` words, and returns its address.
fn place(heap: &mut Heap, words: usize, root: &Root) -> usize {
    root.set(heap.nil_tuple(words - 1).unwrap());
    heap.address(root.get()).unwrap()
}

fn rooted<'a>(collector: &str, words: usize, roots: &'a [Root]) -> Heap<'a> {
    let mut heap = Heap::new(collector, words).unwrap();
    roots.iter().for_each(|root| heap.push_root(root).unwrap());
    heap
}

fn addresses(heap: &Heap, roots: &[Root]) -> Vec<usize> {
    roots
        .iter()
        .map(|root| heap.address(root.get()).unwrap())
        .collect()
}

/// Fills a heap with objects of these sizes, in address order. Those marked true survive.
fn with_holes<'a>(collector: &str, layout: &[(usize, bool)], roots: &'a [Root]) -> Heap<'a> {
    let mut heap = rooted(
        collector,
        layout.iter().map(|(words, _)| words).sum(),
        roots,
    );
    let mut order: Vec<_> = layout.iter().zip(roots).collect();
    if collector.starts_with("mark-sweep") {
        order.reverse(); // It cuts from the high end of a block.
    }
    for (&(words, survives), root) in order {
        place(&mut heap, words, root);
        if !survives {
            root.set(Value::NIL);
        }
    }
    heap.collect().unwrap();
    heap
}

#[test]
fn two_space_copying_of_thirteen_cells() {
    const FROM_SPACE: [usize; 13] = [1, 75, 2, 0, 3, 2, 10, 3, 2, 2, 3, 1, 4];
    // For tags 1, 2 and 3, which fields are pointers.
    const SHAPES: [&[bool]; 3] = [&[false], &[true], &[false, true]];

    let roots: [Root; 2] = Default::default();
    let mut heap = rooted("stop-copy", 26, &roots);
    let types = [(1, &[][..]), (1, &[0]), (2, &[1])]
        .map(|(fields, pointers)| heap.record_type(fields, pointers).unwrap());

    let mut objects = [Value::NIL; 13];
    let starts = [0, 2, 4, 7, 10];
    for cell in starts {
        objects[cell] = heap.record(types[FROM_SPACE[cell] - 1]).unwrap();
        assert_eq!(heap.address(objects[cell]), Ok(cell));
    }
    for cell in starts {
        for (index, &is_pointer) in SHAPES[FROM_SPACE[cell] - 1].iter().enumerate() {
            let content = FROM_SPACE[cell + 1 + index];
            let value = if is_pointer {
                objects[content]
            } else {
                Value::from_bits(content as u64)
            };
            heap.store(objects[cell], index, value).unwrap();
        }
    }
    roots[0].set(objects[7]);
    roots[1].set(objects[0]);

    heap.collect().unwrap();

    let mut to_space = Vec::new();
    while to_space.len() < heap.statistics().used_words as usize {
        let object = Value::from_bits(objects[0].bits() + 8 * (13 + to_space.len() as u64));
        let shape = types
            .iter()
            .position(|&id| heap.type_of(object) == Ok(Some(id)))
            .unwrap();
        to_space.push(shape + 1);
        for (index, &is_pointer) in SHAPES[shape].iter().enumerate() {
            let field = heap.load(object, index).unwrap();
            to_space.push(if is_pointer {
                heap.address(field).unwrap()
            } else {
                field.bits() as usize
            });
        }
    }
    assert_eq!(to_space, [3, 2, 18, 1, 75, 2, 16]);
    assert_eq!(addresses(&heap, &roots), [13, 16]);
}

#[test]
fn stop_copy_lays_a_tree_out_in_the_order_chosen() {
    // The addresses of the top, its left child, that one's child, and the right child.
    for (collector, expected) in [
        ("stop-copy", [16, 19, 23, 21]),
        ("stop-copy:depth-first", [16, 19, 21, 23]),
    ] {
        let roots = [Root::default()];
        let mut heap = rooted(collector, 32, &roots);
        let [leaf, right] = [1, 2].map(|number| heap.tuple(&[Value::int(number)]).unwrap());
        let left = heap.tuple(&[leaf]).unwrap();
        roots[0].set(heap.tuple(&[left, right]).unwrap());
        heap.collect().unwrap();

        let top = roots[0].get();
        let [left, right] = [0, 1].map(|index| heap.load(top, index).unwrap());
        let nodes = [top, left, heap.load(left, 0).unwrap(), right];
        assert_eq!(
            nodes.map(|node| heap.address(node).unwrap()),
            expected,
            "{collector}"
        );
    }
}

#[test]
fn mark_sweep_takes_the_first_or_the_best_fit() {
    let layout = [(8, false), (2, true), (4, false), (2, true)];
    for (collector, expected) in [
        ("mark-sweep", [4, 0, 10]),
        ("mark-sweep:best-fit", [10, 4, 0]),
    ] {
        let roots: [Root; 4] = Default::default();
        let mut heap = with_holes(collector, &layout, &roots);
        assert_eq!(
            [4; 3].map(|words| place(&mut heap, words, &roots[0])),
            expected,
            "{collector}"
        );
        assert_eq!(heap.statistics().collections, 1);
    }
}

#[test]
fn the_non_moving_collectors_merge_dead_neighbours() {
    let layout = [(2, true), (7, false), (7, false), (7, false), (2, true)];
    for collector in ["mark-sweep", "mark-dont-sweep", "quick-fit", "refcount"] {
        let roots: [Root; 5] = Default::default();
        let mut heap = with_holes(collector, &layout, &roots);
        assert_eq!(place(&mut heap, 21, &roots[1]), 2, "{collector}");
    }
}

#[test]
fn mark_dont_sweep_passes_a_small_hole_until_the_next_collection() {
    let roots: [Root; 4] = Default::default();
    let mut heap = with_holes(
        "mark-dont-sweep",
        &[(3, false), (2, true), (9, false), (2, true)],
        &roots,
    );
    assert_eq!(place(&mut heap, 9, &roots[2]), 5);
    assert_eq!(heap.statistics().collections, 1);
    assert_eq!(place(&mut heap, 3, &roots[0]), 0);
    assert_eq!(heap.statistics().collections, 2);
}

#[test]
fn quick_fit_tries_its_sources_in_order() {
    let layout = [
        (20, false),
        (2, true),
        (4, false),
        (2, true),
        (6, false),
        (2, true),
        (4, false),
    ];
    let roots: [Root; 7] = Default::default();
    let mut heap = with_holes("quick-fit", &layout, &roots);
    // The exact list, the tail, the miscellaneous list twice, and a split of the 6-word block.
    assert_eq!(
        [4, 4, 4, 16, 4, 2].map(|words| place(&mut heap, words, &roots[0])),
        [22, 36, 16, 0, 28, 32]
    );
    let statistics = heap.statistics();
    assert_eq!(statistics.collections, 1);
    let filling = layout.len() as u64;
    assert_eq!(
        statistics.sources,
        Sources {
            quick_lists: 2,
            tail: filling + 1,
            miscellaneous: 3
        }
    );
}

#[test]
fn compaction_slides_and_keeps_the_order_of_allocation() {
    let roots: [Root; 3] = Default::default();
    let mut heap = rooted("mark-compact", 30, &roots);
    assert_eq!(heap.statistics().capacity_words, 20);
    for (root, words) in [(2, 3), (0, 4), (1, 2)] {
        place(&mut heap, 3, &roots[root]);
        place(&mut heap, words, &roots[root]);
    }
    heap.collect().unwrap();
    assert_eq!(addresses(&heap, &roots), [3, 7, 0]);
}

const GENERATIONAL_PAIR: [(&str, usize); 2] = [("gen-compact", 3000), ("gen-copy", 4000)];

fn counts(heap: &Heap) -> (u64, u64) {
    let statistics = heap.statistics();
    (statistics.collections, statistics.major_collections)
}

#[test]
fn the_generational_pair_have_a_nursery_of_400_after_an_old_space_of_1600() {
    for (collector, words) in GENERATIONAL_PAIR {
        let roots = [Root::default()];
        let mut heap = rooted(collector, words, &roots);
        assert_eq!(place(&mut heap, 400, &roots[0]), 1600, "{collector}");
        // Each of these promotes the one before, so the fifth finds the old space full.
        for minor in 1..=4 {
            place(&mut heap, 400, &roots[0]);
            assert_eq!(counts(&heap), (minor, 0), "{collector}");
        }
        place(&mut heap, 2, &roots[0]);
        assert_eq!(counts(&heap), (5, 1), "{collector}");
    }
}

#[test]
fn a_minor_collection_keeps_what_only_an_old_object_refers_to() {
    for (collector, words) in GENERATIONAL_PAIR {
        let roots = [Root::default()];
        let mut heap = rooted(collector, words, &roots);
        place(&mut heap, 2, &roots[0]);
        heap.collect().unwrap();
        let young = heap.tuple(&[Value::int(7)]).unwrap();
        heap.store(roots[0].get(), 0, young).unwrap();
        heap.nil_tuple(397).unwrap();
        heap.nil_tuple(399).unwrap();
        assert_eq!(counts(&heap), (2, 1), "{collector}");
        assert_eq!(heap.format(TypeId::ANY, roots[0].get()).unwrap(), "((7))");
        assert_eq!(heap.statistics().used_words, 2 + 2 + 400);
    }
}

#[test]
fn the_generational_pair_act_as_their_major_collector_while_the_old_space_overflows() {
    for (collector, words) in GENERATIONAL_PAIR {
        let roots: [Root; 2] = Default::default();
        let mut heap = rooted(collector, words, &roots);
        place(&mut heap, 1800, &roots[0]);
        (0..101).for_each(|_| _ = heap.nil_tuple(9).unwrap());
        assert_eq!(counts(&heap), (5, 5), "{collector}");

        roots[0].set(Value::NIL);
        (0..100).for_each(|_| _ = heap.nil_tuple(9).unwrap());
        assert_eq!(counts(&heap), (8, 6), "{collector}");
    }
}

#[test]
fn refcount_frees_a_chain_but_leaks_a_cycle_until_it_is_broken() {
    let mut heap = Heap::new("refcount", 32).unwrap();
    let mut chain = || {
        let last = heap.nil_tuple(1).unwrap();
        (heap.tuple(&[last]).unwrap(), last)
    };
    let (_, (first, last)) = (chain(), chain());
    heap.store(last, 0, first).unwrap();
    heap.collect().unwrap();
    assert_eq!(heap.statistics().used_words, 4);

    heap.store(last, 0, Value::NIL).unwrap();
    heap.collect().unwrap();
    assert_eq!(heap.statistics().used_words, 0);
}
