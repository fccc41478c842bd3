//! The choices in how a data ring is set up, and what is left of them once the kernel has been asked.

use std::io;

use io_uring::types::Napi;
use io_uring::{IoUring, Probe, opcode};

/// Multishot operations complete many times for one submission.
const COMPLETIONS_PER_SUBMISSION: u32 = 8;
const SQPOLL_IDLE_MILLIS: u32 = 10;

#[derive(Clone, Copy, Debug)]
pub struct RingOptions {
    /// A kernel thread takes the submissions. It does the deferred work too, so it rules out `defer_taskrun`.
    pub sqpoll: bool,
    /// The kernel finishes operations only when the ring is entered.
    pub defer_taskrun: bool,
    pub depth: u32,
    pub buffers: u16,
    pub buffer_bytes: usize,
    /// Sockets with a lower number than this are registered with the ring.
    pub registered_files: u32,
    pub busy_poll_micros: u32,
    /// The shortest send that is not copied, or zero.
    pub zero_copy_from: usize,
}

impl RingOptions {
    /// Makes a ring, and switches off, with a warning, the options that the kernel refuses.
    pub(super) fn build(&mut self) -> io::Result<IoUring> {
        self.depth = self.depth.next_power_of_two();
        self.buffers = self.buffers.next_power_of_two();
        let ring = match self.set_up(self.sqpoll) {
            Err(error) if self.sqpoll => {
                self.sqpoll = is_granted("ring-sqpoll", Err(error));
                self.set_up(false)?
            }
            ring => ring?,
        };
        self.defer_taskrun &= !self.sqpoll;

        let kernel = ring.submitter();
        let files = || kernel.register_files_sparse(self.registered_files);
        if self.registered_files > 0 && !is_granted("ring-registered-files", files()) {
            self.registered_files = 0;
        }
        let mut polling = Napi::new().set_busy_poll_timeout(self.busy_poll_micros);
        if self.busy_poll_micros > 0 && !is_granted("ring-busy-poll", kernel.register_napi(&mut polling)) {
            self.busy_poll_micros = 0;
        }
        let zero_copy = || {
            let mut probe = Probe::new();
            kernel.register_probe(&mut probe)?;
            probe.is_supported(opcode::SendMsgZc::CODE).then_some(()).ok_or(io::ErrorKind::Unsupported.into())
        };
        if self.zero_copy_from > 0 && !is_granted("ring-zero-copy-send", zero_copy()) {
            self.zero_copy_from = 0;
        }
        Ok(ring)
    }

    fn set_up(&self, sqpoll: bool) -> io::Result<IoUring> {
        let mut builder = IoUring::builder();
        builder
            .setup_single_issuer()
            .setup_submit_all()
            .setup_cqsize(self.depth * COMPLETIONS_PER_SUBMISSION);
        match (sqpoll, self.defer_taskrun) {
            (true, _) => builder.setup_sqpoll(SQPOLL_IDLE_MILLIS),
            (false, true) => builder.setup_defer_taskrun().setup_taskrun_flag(),
            (false, false) => builder.setup_coop_taskrun().setup_taskrun_flag(),
        };
        builder.build(self.depth)
    }
}

fn is_granted(directive: &str, outcome: io::Result<()>) -> bool {
    outcome
        .inspect_err(|error| {
            tracing::warn!("going on without {directive}, which the kernel refused: {error}")
        })
        .is_ok()
}
