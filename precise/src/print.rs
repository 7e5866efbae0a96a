//! Prints a value from its type: `()`, `true`, `-7`, `nil`, `[a, record]`, `(a, tuple)`.
//!
//! An object that is reached more than once is written `#1=(...)` the first time and `#1` after
//! that. So cycles end, and the text shows the exact shape of the graph.

use std::collections::{HashMap, HashSet};

use crate::header::Kind;
use crate::memory::{Address, Memory};
use crate::{TypeId, Value};

enum Piece {
    Text(&'static str),
    Value(TypeId, Value),
}

struct Printer<'a> {
    memory: &'a Memory,
    shared: HashSet<Address>,
    labels: HashMap<Address, usize>,
    /// What is still to be written, last piece first.
    pending: Vec<Piece>,
    text: String,
}

pub fn format(memory: &Memory, id: TypeId, value: Value) -> String {
    let object = memory.target(value).filter(|_| id.is_traced());
    let mut printer = Printer {
        memory,
        shared: shared_objects(memory, object),
        labels: HashMap::new(),
        pending: vec![Piece::Value(id, value)],
        text: String::new(),
    };
    while let Some(piece) = printer.pending.pop() {
        match piece {
            Piece::Text(text) => printer.text += text,
            Piece::Value(id, value) => printer.value(id, value),
        }
    }
    printer.text
}

fn shared_objects(memory: &Memory, start: Option<Address>) -> HashSet<Address> {
    let (mut seen, mut shared) = (HashSet::new(), HashSet::new());
    let mut pending = Vec::from_iter(start);
    while let Some(object) = pending.pop() {
        if seen.insert(object) {
            pending.extend(memory.children(object));
        } else {
            shared.insert(object);
        }
    }
    shared
}

impl Printer<'_> {
    fn value(&mut self, id: TypeId, value: Value) {
        match id {
            TypeId::UNIT => self.text += "()",
            TypeId::BOOL => self.text += if value.bits() == 0 { "false" } else { "true" },
            TypeId::INT => self.text += &(value.bits() as i64).to_string(),
            _ => match (value.as_int(), self.memory.target(value)) {
                (Some(number), _) => self.text += &number.to_string(),
                (None, Some(object)) => self.object(object),
                (None, None) => self.text += "nil",
            },
        }
    }

    fn object(&mut self, object: Address) {
        if let Some(label) = self.labels.get(&object) {
            self.text += &format!("#{label}");
            return;
        }
        if self.shared.contains(&object) {
            let label = self.labels.len() + 1;
            self.labels.insert(object, label);
            self.text += &format!("#{label}=");
        }
        let (open, close) = match self.memory.header(object).kind() {
            Kind::Record(_) => ("[", "]"),
            _ => ("(", ")"),
        };
        self.pending.push(Piece::Text(close));
        for index in (0..self.memory.block_words(object) - 1).rev() {
            let field = self.memory.get(object + 1 + index);
            self.pending
                .push(Piece::Value(self.memory.field_type(object, index), field));
            self.pending
                .push(Piece::Text(if index == 0 { open } else { ", " }));
        }
    }
}
