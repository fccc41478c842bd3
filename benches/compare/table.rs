//! Markdown tables that are printed row by row, and the tally of targets met.

use std::cell::Cell;
use std::fmt;

/// The first column is text and the others are numbers. `columns` are separated by `|`.
pub fn heading(columns: &str) {
    println!("\n| {columns} |\n|---|{}", "--:|".repeat(columns.matches('|').count()));
}

/// A rate in thousands, with a decimal where it matters.
pub fn thousands(rate: f64) -> String {
    format!("{:.*}", usize::from(rate < 1e5), rate / 1e3)
}

/// A bound on a ratio.
#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Default)]
pub struct Score {
    met: Cell<u32>,
    missed: Cell<u32>,
}

impl Score {
    /// Two cells: the ratio, and the target with the verdict.
    pub fn judge(&self, ratio: f64, target: Target) -> String {
        let (sign, bound, is_met) = match target {
            Target::AtLeast(bound) => ('≥', bound, ratio >= bound),
            Target::AtMost(bound) => ('≤', bound, ratio <= bound),
        };
        let (tally, verdict) = if is_met { (&self.met, "met") } else { (&self.missed, "**missed**") };
        tally.set(tally.get() + 1);
        format!("{ratio:.2} | {sign} {bound}, {verdict}")
    }
}

impl fmt::Display for Score {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Targets met: {}. Missed: {}.", self.met.get(), self.missed.get())
    }
}
