//! Why the world could not be stopped.

use crate::os::Errno;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The thread did not stop in time.
    Running(i32),
    /// There is no way to list the threads, or the list would not settle.
    Uncounted,
    Refused(Errno),
}
