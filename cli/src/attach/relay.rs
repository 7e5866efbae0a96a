//! Asking many processes in turn, so that they do not all pause at once, yet without waiting for
//! one that is slow to answer.

use std::cell::RefCell;
use std::panic::resume_unwind;
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};

thread_local! {
    /// The thread that started this one waits until it is dropped.
    static BATON: RefCell<Option<Sender<()>>> = const { RefCell::new(None) };
}

pub struct Leg<T>(JoinHandle<T>);

impl<T: Send + 'static> Leg<T> {
    /// Returns when `work` has ended, or has called [`hand_on`] and goes on in the background.
    pub fn run(work: impl FnOnce() -> T + Send + 'static) -> Self {
        let (baton, dropped) = mpsc::channel();
        let thread = thread::spawn(move || {
            BATON.set(Some(baton));
            work()
        });
        let _ = dropped.recv();
        Self(thread)
    }

    pub fn is_over(&self) -> bool {
        self.0.is_finished()
    }

    pub fn result(self) -> T {
        self.0.join().unwrap_or_else(|panic| resume_unwind(panic))
    }
}

/// Says that the process is doing nothing about the request, so that the next may be asked.
pub fn hand_on() {
    BATON.take();
}
