//! Child processes that never outlive their test, and whose output is shown when it fails.

use std::fs::{self, File};
use std::io::{self, Write};
use std::mem::{self, MaybeUninit};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::sync::mpsc::{self, Sender};
use std::thread;

use tempfile::NamedTempFile;

use super::{wait_for, wait_until};

const LINES_SHOWN_ON_FAILURE: usize = 40;

#[derive(Debug, Clone, Copy)]
#[repr(i32)]
pub enum Signal {
    Interrupt = libc::SIGINT,
    Kill = libc::SIGKILL,
    Terminate = libc::SIGTERM,
    Stop = libc::SIGSTOP,
    Continue = libc::SIGCONT,
}

impl Signal {
    pub fn send_to(self, pid: u32) {
        // SAFETY: kill takes no pointers.
        unsafe { libc::kill(pid as libc::pid_t, self as i32) };
    }
}

/// A running program. Dropping it kills it.
pub struct Process {
    name: String,
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

/// What a program left behind.
#[derive(Debug)]
pub struct Finished {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

/// Runs a program to its end, with nothing on its standard input.
#[track_caller]
pub fn run(command: &mut Command) -> Finished {
    Process::spawn(command).finish()
}

impl Process {
    /// Starts the command, which cannot be used again afterwards.
    pub fn spawn(command: &mut Command) -> Self {
        let mut command = mem::replace(command, Command::new(""));
        let name = format!("{command:?}");
        let (stdout, stderr) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        let appending = |file: &NamedTempFile| File::options().append(true).open(file).unwrap();
        command.stdin(Stdio::piped()).stdout(appending(&stdout)).stderr(appending(&stderr));
        let child =
            spawn_tied_to_this_process(command).unwrap_or_else(|error| panic!("cannot run {name}: {error}"));
        Self { name, child, stdout, stderr }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// After [`Signal::Stop`], every thread has stopped.
    pub fn signal(&self, signal: Signal) {
        signal.send_to(self.pid());
        if matches!(signal, Signal::Stop) {
            self.wait_until_stopped();
        }
    }

    /// The other threads go on serving until the one that got the signal has had a turn on a CPU.
    fn wait_until_stopped(&self) {
        let (mut news, events) = (MaybeUninit::uninit(), libc::WSTOPPED | libc::WEXITED | libc::WNOWAIT);
        // SAFETY: the pointer is to room for one `siginfo_t`.
        let outcome = unsafe { libc::waitid(libc::P_PID, self.pid(), news.as_mut_ptr(), events) };
        assert_eq!(outcome, 0, "cannot wait for {}: {}", self.name, io::Error::last_os_error());
    }

    pub fn type_in(&mut self, text: &str) {
        self.child.stdin.as_mut().expect("the input is closed").write_all(text.as_bytes()).unwrap();
    }

    /// Standard output so far, then standard error.
    pub fn output(&self) -> String {
        read(&self.stdout) + &read(&self.stderr)
    }

    #[track_caller]
    pub fn wait_for_output(&mut self, text: &str) {
        wait_until(&format!("the output has {text:?}"), || {
            let running = self.is_running();
            let found = self.output().contains(text);
            assert!(found || running, "the program ended without printing {text:?}");
            found
        });
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Closes the program's input and waits for it to end.
    #[track_caller]
    pub fn finish(&mut self) -> Finished {
        self.child.stdin = None;
        let status = wait_for(&format!("{} ends", self.name), || self.child.try_wait().unwrap());
        Finished { status, stdout: read(&self.stdout), stderr: read(&self.stderr) }
    }

    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if thread::panicking() {
            let state =
                self.child.try_wait().ok().flatten().map_or("running".into(), |status| status.to_string());
            let output = self.output();
            let lines: Vec<_> = output.lines().collect();
            let tail = lines[lines.len().saturating_sub(LINES_SHOWN_ON_FAILURE)..].join("\n");
            println!("---- {} ({state})\n{tail}", self.name);
        }
        self.kill();
    }
}

impl Finished {
    /// Standard output, then standard error.
    pub fn output(&self) -> String {
        format!("{}{}", self.stdout, self.stderr)
    }

    /// Requires success, and returns standard output.
    #[track_caller]
    pub fn success(self) -> String {
        assert!(self.status.success(), "{}:\n{}", self.status, self.output());
        self.stdout
    }

    /// Requires a failing exit code, rather than a crash, and `text` in the output.
    #[track_caller]
    pub fn failure(self, text: &str) -> String {
        let output = self.output();
        let refused = self.status.code().is_some_and(|code| code != 0) && !output.contains("panicked at");
        assert!(
            refused && output.contains(text),
            "expected a failure with {text:?}, got {}:\n{output}",
            self.status
        );
        output
    }
}

fn read(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap()).into_owned()
}

/// The kernel sends the parent-death signal when the forking *thread* ends, so one lasting thread forks every child.
fn spawn_tied_to_this_process(mut command: Command) -> io::Result<Child> {
    type Job = (Command, Sender<io::Result<Child>>);
    static SPAWNER: LazyLock<Sender<Job>> = LazyLock::new(|| {
        let (sender, jobs) = mpsc::channel::<Job>();
        thread::spawn(move || {
            jobs.into_iter().for_each(|(mut command, reply)| drop(reply.send(command.spawn())))
        });
        sender
    });
    // SAFETY: between fork and exec the closure makes one system call and touches no memory.
    unsafe {
        command.pre_exec(|| match libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        });
    }
    let (reply, child) = mpsc::channel();
    SPAWNER.send((command, reply)).unwrap();
    child.recv().unwrap()
}
