//! Says on stderr what is being measured: as a bar on a terminal, and otherwise a line at a time.

use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub struct Progress {
    bar: ProgressBar,
    steps: usize,
    begun: usize,
}

impl Progress {
    pub fn new(steps: usize) -> Self {
        let style =
            ProgressStyle::with_template("{bar:30} {wide_msg}").expect("the template is valid");
        let bar = ProgressBar::new(steps as u64)
            .with_style(style)
            .with_finish(ProgressFinish::AndClear);
        Self {
            bar,
            steps,
            begun: 0,
        }
    }

    pub fn begin(&mut self, step: &str) {
        self.bar.set_position(self.begun as u64);
        self.begun += 1;
        let message = format!("[{}/{}] {step}", self.begun, self.steps);
        if self.bar.is_hidden() {
            // The results are still wanted if nobody reads the progress.
            let _ = writeln!(io::stderr(), "{message}");
        } else {
            self.bar.set_message(message);
        }
    }

    /// Takes the bar off the screen while `print` runs.
    pub fn suspend<T>(&self, print: impl FnOnce() -> T) -> T {
        self.bar.suspend(print)
    }
}
