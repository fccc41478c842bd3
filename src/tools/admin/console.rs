//! Talking to the operator: lines of text with progress bars, or one JSON object.

use std::fmt::Display;
use std::io::{self, BufRead, Read, Write};
use std::process::ExitCode;

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Map, Value as Json};

use super::error::{Error, Result, ensure, failure};
use super::step::{Plan, Step};
use crate::tools::text::printable;

const MAX_ANSWER_BYTES: u64 = 64;
/// As a shell reports a command that SIGINT ended.
const INTERRUPTED: u8 = 130;

pub struct Console {
    /// What `--json` will print. Without it, text is printed as it comes.
    document: Option<Map<String, Json>>,
}

impl Console {
    pub fn new(json: bool) -> Self {
        Self { document: json.then(Map::new) }
    }

    pub fn is_json(&self) -> bool {
        self.document.is_some()
    }

    /// Prints a line, unless the output is JSON. A closed output does not stop a change half way.
    pub fn say(&self, line: impl Display) {
        if !self.is_json() {
            let _ = writeln!(io::stdout(), "{}", printable(line));
        }
    }

    /// Sets a field, if the output is JSON.
    pub fn record(&mut self, field: &str, value: impl Into<Json>) {
        if let Some(document) = &mut self.document {
            document.insert(field.to_owned(), value.into());
        }
    }

    /// Prints the fields set so far, with the outcome, and starts a new object.
    pub fn flush_json(&mut self, result: &Result) {
        self.record("ok", result.is_ok());
        if let Err(error) = result {
            self.record("error", error.to_string());
        }
        if let Some(document) = &mut self.document {
            let _ = writeln!(io::stdout(), "{}", Json::Object(std::mem::take(document)));
        }
    }

    pub fn show_plan(&mut self, plan: &Plan) {
        self.record("plan", Json::from_iter(plan.steps.iter().map(Step::to_json)));
        self.record("warnings", plan.warnings.clone());
        self.record("steps_done", 0);
        plan_lines(plan).for_each(|line| self.say(line));
    }

    pub fn confirm(&self, plan: &Plan) -> Result {
        if self.is_json() {
            plan_lines(plan).for_each(complain);
        }
        let _ = write!(io::stderr(), "Go ahead? [y/N] ");
        let mut answer = String::new();
        let read = io::stdin().lock().take(MAX_ANSWER_BYTES).read_line(&mut answer);
        let length = read.map_err(|error| failure!("cannot read the answer: {error}"))?;
        ensure!(length > 0, "no answer, so nothing was changed; --yes goes ahead without asking");
        ensure!(
            matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"),
            "declined; nothing was changed"
        );
        Ok(())
    }

    /// A bar on standard error, drawn only if that is a terminal.
    pub fn progress(&self, slots: usize) -> ProgressBar {
        if self.is_json() {
            return ProgressBar::hidden();
        }
        let style = ProgressStyle::with_template("  [{bar:40}] {pos}/{len} slots {msg} {elapsed}");
        let style = style.expect("the template is valid").progress_chars("=> ");
        ProgressBar::new(slots as u64).with_style(style)
    }

    pub fn finish(mut self, result: Result) -> ExitCode {
        self.flush_json(&result);
        let Err(error) = result else { return ExitCode::SUCCESS };
        if !self.is_json() {
            complain(format!("error: {error}"));
        }
        if matches!(error, Error::Interrupted) { ExitCode::from(INTERRUPTED) } else { ExitCode::FAILURE }
    }
}

fn plan_lines(plan: &Plan) -> impl Iterator<Item = String> {
    let heading = if plan.steps.is_empty() { "Nothing to do." } else { "Plan:" };
    let steps = (1..).zip(&plan.steps).map(|(number, step): (usize, _)| format!("{number:3}. {step}"));
    let warnings = plan.warnings.iter().map(|warning| format!("warning: {warning}"));
    [heading.to_owned()].into_iter().chain(steps).chain(warnings)
}

fn complain(line: String) {
    let _ = writeln!(io::stderr(), "{}", printable(line));
}
