//! Seeded random programs, run on every collector and on a model that never frees anything.
//! The graph under the roots must stay the model's, and exactly the rest must be reclaimed.

use std::collections::{HashMap, HashSet};

use cgc_precise::{COLLECTORS, Error, Heap, Root, VARIANTS, Value};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const ROOTS: usize = 6;

#[derive(Clone, Debug)]
enum Step {
    /// Each field is a copy of a root.
    Tuple {
        to: usize,
        fields: Vec<usize>,
    },
    /// Each field is a pointer or raw.
    Record {
        to: usize,
        pointers: Vec<bool>,
    },
    Store {
        object: usize,
        field: usize,
        from: usize,
    },
    Load {
        to: usize,
        object: usize,
        field: usize,
    },
    Integer {
        to: usize,
        number: i32,
    },
    Collect,
}

fn step() -> impl Strategy<Value = Step> {
    use proptest::collection::vec;
    let (root, field) = (|| 0..ROOTS, || 0..64usize);
    prop_oneof![
        30 => (root(), vec(root(), 1..4)).prop_map(|(to, fields)| Step::Tuple { to, fields }),
        20 => (root(), vec(any::<bool>(), 1..7)).prop_map(|(to, pointers)| Step::Record { to, pointers }),
        3 => (root(), vec(any::<bool>(), 7..50)).prop_map(|(to, pointers)| Step::Record { to, pointers }),
        30 => (root(), field(), root()).prop_map(|(object, field, from)| Step::Store { object, field, from }),
        20 => (root(), root(), field()).prop_map(|(to, object, field)| Step::Load { to, object, field }),
        10 => (root(), any::<i32>()).prop_map(|(to, number)| Step::Integer { to, number }),
        1 => Just(Step::Collect),
    ]
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Field {
    /// Nil or a tagged integer.
    Plain(Value),
    Raw(Value),
    Object(usize),
}

struct Mutator<'a> {
    heap: Heap<'a>,
    roots: &'a [Root; ROOTS],
    model_roots: [Field; ROOTS],
    model: Vec<Vec<Field>>,
    leaks_cycles: bool,
}

impl Mutator<'_> {
    fn run(&mut self, step: &Step) -> Result<(), Error> {
        match *step {
            Step::Tuple { to, ref fields } => {
                let values: Vec<_> = fields.iter().map(|&root| self.roots[root].get()).collect();
                let object = self.heap.tuple(&values)?;
                self.created(
                    to,
                    object,
                    fields.iter().map(|&root| self.model_roots[root]).collect(),
                );
            }
            Step::Record { to, ref pointers } => {
                let offsets: Vec<_> = (0..pointers.len())
                    .filter(|&index| pointers[index])
                    .collect();
                let id = self.heap.record_type(pointers.len(), &offsets)?;
                let object = self.heap.record(id)?;
                let zero = |&pointer| if pointer { Field::Plain } else { Field::Raw }(Value::NIL);
                self.created(to, object, pointers.iter().map(zero).collect());
            }
            Step::Store {
                object,
                field,
                from,
            } => {
                if let Some((id, index)) = self.field(object, field) {
                    let value = self.roots[from].get();
                    self.heap.store(self.roots[object].get(), index, value)?;
                    // A raw field often gets an object's address, which must be taken for a number.
                    self.model[id][index] = match self.model[id][index] {
                        Field::Raw(_) => Field::Raw(value),
                        _ => self.model_roots[from],
                    };
                }
            }
            Step::Load { to, object, field } => {
                let traced =
                    |&(id, index): &(usize, usize)| !matches!(self.model[id][index], Field::Raw(_));
                if let Some((id, index)) = self.field(object, field).filter(traced) {
                    let value = self.heap.load(self.roots[object].get(), index)?;
                    self.assign(to, value, self.model[id][index]);
                }
            }
            Step::Integer { to, number } => {
                let value = Value::int(number.into());
                self.assign(to, value, Field::Plain(value));
            }
            Step::Collect => {
                self.heap.collect()?;
                self.check_garbage_is_gone();
            }
        }
        Ok(())
    }

    fn assign(&mut self, root: usize, value: Value, model: Field) {
        self.roots[root].set(value);
        self.model_roots[root] = model;
    }

    fn created(&mut self, root: usize, object: Value, fields: Vec<Field>) {
        self.assign(root, object, Field::Object(self.model.len()));
        self.model.push(fields);
    }

    fn field(&self, root: usize, field: usize) -> Option<(usize, usize)> {
        let Field::Object(id) = self.model_roots[root] else {
            return None;
        };
        Some((id, field % self.model[id].len()))
    }

    /// Walks the heap and the model together, pairing their objects one to one.
    fn check_graph(&self) -> HashSet<usize> {
        let (mut paired, mut taken) = (HashMap::new(), HashSet::new());
        let mut pending: Vec<_> = self
            .model_roots
            .into_iter()
            .zip(self.roots.iter().map(Root::get))
            .collect();
        while let Some((model, actual)) = pending.pop() {
            match model {
                Field::Plain(expected) | Field::Raw(expected) => assert_eq!(actual, expected),
                Field::Object(id) => {
                    if let Some(earlier) = paired.insert(id, actual) {
                        assert_eq!(actual, earlier, "a shared object was duplicated");
                        continue;
                    }
                    assert!(taken.insert(actual), "two objects were merged");
                    assert_eq!(self.heap.length(actual), Ok(self.model[id].len()));
                    let fields = (0..).map(|index| self.heap.load(actual, index).unwrap());
                    pending.extend(self.model[id].iter().copied().zip(fields));
                }
            }
        }
        paired.into_keys().collect()
    }

    fn check_garbage_is_gone(&self) {
        let reachable = self.check_graph();
        let kept = if self.leaks_cycles {
            self.counted(&reachable)
        } else {
            reachable
        };
        let words: usize = kept.iter().map(|&id| self.model[id].len() + 1).sum();
        assert_eq!(self.heap.statistics().used_words, words as u64);
    }

    /// What counting must keep: the rest is removed for as long as nothing left refers to it.
    fn counted(&self, reachable: &HashSet<usize>) -> HashSet<usize> {
        let mut kept: HashSet<_> = (0..self.model.len()).collect();
        loop {
            let mut referred_to = reachable.clone();
            for field in kept.iter().flat_map(|&id| &self.model[id]) {
                if let Field::Object(id) = field {
                    referred_to.insert(*id);
                }
            }
            if referred_to == kept {
                return kept;
            }
            kept = referred_to;
        }
    }
}

fn check(collector: &str, words: usize, steps: &[Step]) {
    println!("{collector}");
    let roots = Default::default();
    let mut mutator = Mutator {
        heap: Heap::new(collector, words).unwrap(),
        roots: &roots,
        model_roots: [Field::Plain(Value::NIL); ROOTS],
        model: Vec::new(),
        leaks_cycles: collector == "refcount",
    };
    roots
        .iter()
        .for_each(|root| mutator.heap.push_root(root).unwrap());
    let moves = ["compact", "copy"]
        .iter()
        .any(|word| collector.contains(word));

    for step in steps.iter().chain([&Step::Collect]) {
        let collections = mutator.heap.statistics().collections;
        match mutator.run(step) {
            Ok(()) | Err(Error::ObjectTooLarge { .. }) => {}
            Err(Error::OutOfMemory {
                words,
                used,
                capacity,
            }) => {
                mutator.check_garbage_is_gone();
                assert!(
                    !moves || used + words > capacity,
                    "out of memory with room to spare"
                );
            }
            Err(error) => panic!("{error}"),
        }
        if mutator.heap.statistics().collections > collections {
            mutator.check_graph();
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 150,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// Small heaps are often full, and in large ones most collections are minor.
    #[test]
    fn every_collector_leaves_the_graph_of_the_model(
        words in prop_oneof![16..200usize, 200..1500usize],
        steps in proptest::collection::vec(step(), 0..600),
    ) {
        for collector in COLLECTORS.into_iter().chain(VARIANTS) {
            check(collector, words, &steps);
        }
    }
}
