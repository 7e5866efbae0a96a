//! The standard input and error that the process was started with.

use super::{Identity, identify};
use spin::Once;

static FIRST: Once<[Option<Identity>; 2]> = Once::new();

fn first() -> [Option<Identity>; 2] {
    *FIRST.call_once(|| [libc::STDIN_FILENO, libc::STDERR_FILENO].map(|it| identify(it).ok()))
}

pub fn note_start() {
    first();
}

pub fn first_input() -> Option<Identity> {
    first()[0]
}

pub fn is_first_input(descriptor: i32) -> bool {
    first_input().is_some_and(|it| it.is_at(descriptor))
}

pub fn first_error() -> Option<Identity> {
    first()[1]
}
