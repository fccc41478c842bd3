//! The queue of notification and client-reconfiguration scripts, with its limits and retries.

use super::context::Context;
use super::ids::{self, JobId, Millis};
use super::{Action, Severity, Words};

const MAX_QUEUED: usize = 256;
const MAX_RUNNING: usize = 16;
const MAX_RUNS: u32 = 10;
/// The exit code with which a script asks to be run again.
const TRY_AGAIN: i32 = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ScriptOutcome {
    Exited(i32),
    Signalled(i32),
    NotStarted,
}

#[derive(Default)]
pub(super) struct Scripts {
    pub jobs: Vec<Job>,
    last_id: u64,
}

pub(super) struct Job {
    id: JobId,
    pub argv: Words,
    pub state: JobState,
    pub runs: u32,
}

#[derive(Clone, Copy)]
pub(super) enum JobState {
    Scheduled { at: Millis },
    Running { since: Millis, pid: u32, killed: bool },
}

impl Job {
    fn is_running(&self) -> bool {
        matches!(self.state, JobState::Running { .. })
    }
}

impl Scripts {
    /// A full queue drops the job that has waited longest.
    pub fn schedule(&mut self, argv: Words) {
        self.last_id += 1;
        self.jobs.push(Job { id: JobId(self.last_id), argv, state: JobState::Scheduled { at: 0 }, runs: 0 });
        if self.jobs.len() > MAX_QUEUED
            && let Some(oldest) = self.jobs.iter().position(|job| !job.is_running())
        {
            self.jobs.remove(oldest);
        }
    }

    pub fn running(&self) -> usize {
        self.jobs.iter().filter(|job| job.is_running()).count()
    }

    pub fn on_started(&mut self, id: JobId, process: u32) {
        let job = self.jobs.iter_mut().find(|job| job.id == id);
        if let Some(Job { state: JobState::Running { pid, .. }, .. }) = job {
            *pid = process;
        }
    }
}

impl Context {
    /// Starts the scripts that are due, and kills those that have run too long.
    pub fn run_scripts(&mut self) {
        let mut running = self.scripts.running();
        for job in &mut self.scripts.jobs {
            match &mut job.state {
                JobState::Scheduled { at } if *at <= self.now && running < MAX_RUNNING => {
                    job.state = JobState::Running { since: self.now, pid: 0, killed: false };
                    job.runs += 1;
                    running += 1;
                    self.actions.push(Action::RunScript { job: job.id, argv: job.argv.clone() });
                }
                JobState::Running { since, pid, killed }
                    if !*killed && self.now > *since + self.timing.script_max_runtime =>
                {
                    *killed = true;
                    let message = format!("{} {pid}", ids::printable(&job.argv[0]));
                    self.actions.extend([
                        Action::Announce { severity: Severity::Warning, channel: "-script-timeout", message },
                        Action::KillScript(job.id),
                    ]);
                }
                _ => {}
            }
        }
    }

    pub fn on_script_ended(&mut self, id: JobId, outcome: ScriptOutcome) {
        let Some(index) = self.scripts.jobs.iter().position(|job| job.id == id) else { return };
        let job = &mut self.scripts.jobs[index];
        let (signal, code) = match outcome {
            ScriptOutcome::Exited(code) => (0, code),
            ScriptOutcome::Signalled(signal) => (signal, 0),
            ScriptOutcome::NotStarted => (0, 2),
        };
        if (signal != 0 || code == TRY_AGAIN) && job.runs < MAX_RUNS {
            let delay = self.timing.script_retry_delay << job.runs.saturating_sub(1);
            job.state = JobState::Scheduled { at: self.now + delay };
            return;
        }
        let job = self.scripts.jobs.remove(index);
        if (signal, code) != (0, 0) {
            let message = format!("{} {signal} {code}", ids::printable(&job.argv[0]));
            self.announce(Severity::Warning, "-script-error", message);
        }
    }
}
