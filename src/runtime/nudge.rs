//! Interrupts a core's sleep once a second, in case its executor went to sleep on work.
//!
//! glommio 0.9 takes "preempted before any task has run" for "nothing to run". A thread that loses its CPU for 100 ms
//! at that point then sleeps until its next event, and a core that is just starting has none.

use std::{io, mem, ptr};

/// This signal is ignored by default, so no program that the node starts is affected.
const SIGNAL: libc::c_int = libc::SIGURG;
const PERIOD: libc::timespec = libc::timespec { tv_sec: 1, tv_nsec: 0 };

/// A timer that signals the thread that made it, until it is dropped.
///
/// A socket's timeout starts again at each signal, so a shard, which may block in `MIGRATE`, has one only as it starts.
pub struct Nudge(libc::timer_t);

impl Nudge {
    pub fn this_thread() -> Option<Nudge> {
        Nudge::start().inspect_err(|error| tracing::warn!("a core has no wake-up timer: {error}")).ok()
    }

    fn start() -> io::Result<Nudge> {
        extern "C" fn wake_only(_: libc::c_int) {}
        let check = |outcome| if outcome == 0 { Ok(()) } else { Err(io::Error::last_os_error()) };
        // SAFETY: all zeros are valid for both structures, every pointer is to a live value, and the handler is empty.
        unsafe {
            let mut action: libc::sigaction = mem::zeroed();
            action.sa_sigaction = wake_only as extern "C" fn(libc::c_int) as libc::sighandler_t;
            action.sa_flags = libc::SA_RESTART;
            check(libc::sigaction(SIGNAL, &action, ptr::null_mut()))?;

            let (mut event, mut timer): (libc::sigevent, libc::timer_t) = (mem::zeroed(), ptr::null_mut());
            (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_THREAD_ID, SIGNAL);
            event.sigev_notify_thread_id = rustix::thread::gettid().as_raw_pid();
            check(libc::timer_create(libc::CLOCK_MONOTONIC, &mut event, &mut timer))?;
            let (nudge, schedule) =
                (Nudge(timer), libc::itimerspec { it_interval: PERIOD, it_value: PERIOD });
            check(libc::timer_settime(timer, 0, &schedule, ptr::null_mut())).map(|()| nudge)
        }
    }
}

impl Drop for Nudge {
    fn drop(&mut self) {
        // SAFETY: the timer exists, and nothing else has it.
        unsafe { libc::timer_delete(self.0) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_that_sleeps_with_no_event_to_come_is_woken() {
        let _nudge = Nudge::this_thread().unwrap();
        // SAFETY: with no descriptors to watch, the pointer is not used.
        let outcome = unsafe { libc::poll(ptr::null_mut(), 0, 60_000) };
        assert_eq!((outcome, io::Error::last_os_error().kind()), (-1, io::ErrorKind::Interrupted));
    }
}
