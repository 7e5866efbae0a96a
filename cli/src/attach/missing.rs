//! The errors that are everyday matters among a service's processes.

use std::fmt::{self, Display, Formatter};

use anyhow::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Missing {
    /// It has ended, or runs another program.
    Process,
    Library,
}

#[derive(Debug)]
struct Absence(Missing, String);

impl Display for Absence {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        out.write_str(&self.1)
    }
}

impl Missing {
    pub fn of(error: &Error) -> Option<Self> {
        error.downcast_ref().map(|absence: &Absence| absence.0)
    }

    pub fn error(self, message: String) -> Error {
        Error::msg(Absence(self, message))
    }
}
