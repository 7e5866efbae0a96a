//! What the heap promises whichever collector it has.

use cgc_precise::{COLLECTORS, DEFAULT_ROOT_LIMIT, Error, Heap, Root, TypeId, VARIANTS, Value};

fn every_collector() -> impl Iterator<Item = &'static str> {
    COLLECTORS.into_iter().chain(VARIANTS)
}

#[test]
fn live_data_can_fill_the_capacity_and_the_heap_recovers_from_running_out() {
    for collector in every_collector() {
        let list = Root::default();
        let mut heap = Heap::new(collector, 120).unwrap();
        heap.push_root(&list).unwrap();
        let error = loop {
            match heap.tuple(&[list.get()]) {
                Ok(longer) => list.set(longer),
                Err(error) => break error,
            }
        };
        let capacity = heap.statistics().capacity_words as usize;
        assert_eq!(
            error,
            Error::OutOfMemory {
                words: 2,
                used: capacity,
                capacity
            },
            "{collector}"
        );
        let nested = "(".repeat(capacity / 2) + "nil" + &")".repeat(capacity / 2);
        assert_eq!(heap.format(TypeId::ANY, list.get()), Ok(nested));

        list.set(Value::NIL);
        heap.nil_tuple(capacity - 1).unwrap();
        let too_large = Error::ObjectTooLarge {
            fields: capacity,
            most: capacity - 1,
        };
        assert_eq!(heap.nil_tuple(capacity), Err(too_large), "{collector}");
    }
}

#[test]
fn a_long_list_needs_no_machine_stack() {
    const LENGTH: u64 = 50_000;
    let check = |collector| {
        let list = Root::default();
        let mut heap = Heap::new(collector, 8 * LENGTH as usize).unwrap();
        heap.push_root(&list).unwrap();
        for _ in 0..LENGTH {
            list.set(heap.tuple(&[list.get(), Value::int(0)]).unwrap());
        }
        heap.collect().unwrap();
        assert_eq!(heap.statistics().used_words, 3 * LENGTH, "{collector}");
        let text = heap.format(TypeId::ANY, list.get()).unwrap();
        assert_eq!(text.len(), "(, 0)".len() * LENGTH as usize + "nil".len());

        list.set(Value::NIL);
        heap.collect().unwrap();
        assert_eq!(heap.statistics().used_words, 0, "{collector}");
    };
    let small_stack = std::thread::Builder::new().stack_size(128 << 10);
    small_stack
        .spawn(move || every_collector().for_each(check))
        .unwrap()
        .join()
        .unwrap();
}

#[test]
fn a_root_may_be_pushed_twice_and_an_integer_field_keeps_nothing_alive() {
    for collector in every_collector() {
        let root = Root::default();
        let mut heap = Heap::new(collector, 90).unwrap();
        (0..2).for_each(|_| heap.push_root(&root).unwrap());
        let garbage = heap.nil_tuple(3).unwrap();
        let id = heap.record_type(1, &[]).unwrap();
        root.set(heap.record(id).unwrap());
        heap.store(root.get(), 0, garbage).unwrap();
        heap.collect().unwrap();
        assert_eq!(heap.load(root.get(), 0), Ok(garbage), "{collector}");
        assert_eq!(heap.statistics().used_words, 2, "{collector}");
    }
}

#[test]
fn values_print_from_their_types() {
    let mut heap = Heap::new("mark-sweep", 64).unwrap();
    let inner_type = heap.vector_type(&[TypeId::INT, TypeId::BOOL]).unwrap();
    assert_eq!(
        heap.vector_type(&[TypeId::INT, TypeId::BOOL]),
        Ok(inner_type)
    );
    let outer_type = heap
        .vector_type(&[TypeId::UNIT, TypeId::BOOL, inner_type])
        .unwrap();
    let [inner, outer] = [inner_type, outer_type].map(|id| heap.record(id).unwrap());
    assert_eq!(heap.format(outer_type, outer).unwrap(), "[(), false, nil]");

    heap.store(inner, 0, Value::from_bits(i64::MIN as u64))
        .unwrap();
    heap.store(inner, 1, Value::from_bits(1)).unwrap();
    heap.store(outer, 2, inner).unwrap();
    assert_eq!(
        heap.format(outer_type, outer).unwrap(),
        "[(), false, [-9223372036854775808, true]]"
    );
    assert_eq!(heap.format(TypeId::INT, Value::int(3)).unwrap(), "7");
    assert_eq!(heap.format(TypeId::ANY, Value::int(-3)).unwrap(), "-3");

    let shared = heap.tuple(&[Value::int(5)]).unwrap();
    let cycle = heap.tuple(&[shared, shared, Value::NIL]).unwrap();
    heap.store(cycle, 2, cycle).unwrap();
    assert_eq!(
        heap.format(TypeId::ANY, cycle).unwrap(),
        "#1=(#2=(5), #2, #1)"
    );
}

#[test]
fn pauses_are_timed_on_request() {
    let mut heap = Heap::new("mark-sweep", 64).unwrap();
    heap.collect().unwrap();
    assert_eq!(heap.statistics().total_pause_ns, 0);
    heap.time_pauses(true);
    (0..100).for_each(|_| heap.collect().unwrap());
    let statistics = heap.statistics();
    assert!((1..=statistics.total_pause_ns).contains(&statistics.max_pause_ns));
}

#[test]
fn a_bad_name_or_size_makes_no_heap() {
    let message = Heap::new("mark-swoop", 64).err().unwrap().to_string();
    assert!(
        message.contains("\"mark-swoop\"") && every_collector().all(|name| message.contains(name))
    );
    for words in [0, 15, usize::MAX] {
        assert_eq!(
            Heap::new("gen-copy", words).err(),
            Some(Error::HeapSize(words))
        );
    }
}

#[test]
fn misuse_of_the_root_stack_is_refused() {
    let root = Root::new(Value::from_bits(0x1000));
    let mut heap = Heap::new("stop-copy", 64).unwrap();
    (0..DEFAULT_ROOT_LIMIT).for_each(|_| heap.push_root(&root).unwrap());
    assert_eq!(
        heap.push_root(&root),
        Err(Error::RootOverflow(DEFAULT_ROOT_LIMIT))
    );
    heap.pop_roots(DEFAULT_ROOT_LIMIT - 1).unwrap();
    assert_eq!(
        heap.pop_roots(2),
        Err(Error::RootUnderflow { count: 2, depth: 1 })
    );
    assert_eq!(
        heap.collect(),
        Err(Error::BadRoot {
            index: 0,
            bits: 0x1000
        })
    );
}

#[test]
fn misuse_of_objects_and_types_is_refused() {
    let mut heap = Heap::new("stop-copy", 64).unwrap();
    assert_eq!(heap.tuple(&[]), Err(Error::EmptyObject));
    assert_eq!(heap.vector_type(&[]), Err(Error::EmptyObject));
    let too_large = Error::ObjectTooLarge {
        fields: usize::MAX,
        most: 31,
    };
    assert_eq!(heap.nil_tuple(usize::MAX), Err(too_large.clone()));
    assert_eq!(heap.record_type(usize::MAX, &[]), Err(too_large));
    assert_eq!(
        heap.record_type(2, &[2]),
        Err(Error::NoSuchField {
            index: 2,
            fields: 2
        })
    );
    assert!(matches!(
        heap.record(TypeId::INT),
        Err(Error::NotARecordType(_))
    ));

    let mut other = Heap::new("stop-copy", 64).unwrap();
    let (foreign, foreign_type) = (
        other.nil_tuple(1).unwrap(),
        other.record_type(1, &[]).unwrap(),
    );
    assert!(matches!(
        heap.record(foreign_type),
        Err(Error::UnknownType(_))
    ));
    assert_eq!(
        heap.tuple(&[foreign]),
        Err(Error::NotAnObject(foreign.bits()))
    );
    assert_eq!(heap.load(Value::NIL, 0), Err(Error::NotAnObject(0)));

    let inner_type = heap.vector_type(&[TypeId::INT]).unwrap();
    let outer_type = heap.vector_type(&[inner_type]).unwrap();
    let outer = heap.record(outer_type).unwrap();
    assert_eq!(
        heap.load(outer, 1),
        Err(Error::NoSuchField {
            index: 1,
            fields: 1
        })
    );
    assert!(matches!(
        heap.store(outer, 0, outer),
        Err(Error::WrongType { .. })
    ));
    assert_eq!(heap.statistics().collections, 0);
}
