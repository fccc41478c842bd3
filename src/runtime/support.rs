//! Tells why this host cannot run the node, and what to do about it.

use std::io;

use rustix::process::{Resource, getrlimit};

/// Deferred task running, the newest feature of the data ring, came with this version.
const OLDEST_KERNEL: (u32, u32) = (6, 1);

#[derive(Debug, thiserror::Error)]
pub enum Unsupported {
    #[error(
        "this kernel is {0}, but Ringshard's use of io_uring needs Linux 6.1 or newer; upgrade the kernel"
    )]
    OldKernel(String),
    #[error(
        "io_uring is switched off by the sysctl kernel.io_uring_disabled={0}; set it to 0, \
         or to 1 with this user in the group that kernel.io_uring_group names"
    )]
    DisabledBySysctl(String),
    #[error(
        "io_uring was refused ({0}), most likely by a seccomp filter such as a container's default one; \
         allow io_uring_setup, io_uring_enter and io_uring_register, on a kernel built with CONFIG_IO_URING"
    )]
    Refused(io::Error),
    #[error(
        "too little locked memory for io_uring: the limit of {0} KiB is shared by all of this user's processes, \
         and each core needs about 400 KiB; raise it (ulimit -l, or LimitMEMLOCK under systemd) or use fewer shards"
    )]
    LockedMemory(u64),
    #[error("too few file descriptors to start; raise the limit (ulimit -n, or LimitNOFILE under systemd)")]
    Descriptors,
    #[error("could not set up io_uring: {0}")]
    Other(io::Error),
}

impl Unsupported {
    pub(super) fn locked_memory() -> Unsupported {
        Unsupported::LockedMemory(getrlimit(Resource::Memlock).current.unwrap_or(u64::MAX) / 1024)
    }
}

impl From<io::Error> for Unsupported {
    fn from(error: io::Error) -> Unsupported {
        match error.raw_os_error() {
            Some(libc::ENOMEM) => Unsupported::locked_memory(),
            Some(libc::EMFILE | libc::ENFILE) => Unsupported::Descriptors,
            Some(libc::EPERM | libc::EACCES | libc::ENOSYS) => {
                match std::fs::read_to_string("/proc/sys/kernel/io_uring_disabled") {
                    Ok(setting) if setting.trim() != "0" => {
                        Unsupported::DisabledBySysctl(setting.trim().into())
                    }
                    _ => Unsupported::Refused(error),
                }
            }
            _ => Unsupported::Other(error),
        }
    }
}

/// Checks what glommio would otherwise answer with a panic.
pub fn check_kernel() -> Result<(), Unsupported> {
    check_release(&kernel_release())?;
    let ring = io_uring::IoUring::new(2)?;
    ring.submitter().register_probe(&mut io_uring::Probe::new())?;
    ring.submit()?;
    Ok(())
}

pub fn kernel_release() -> String {
    rustix::system::uname().release().to_string_lossy().into_owned()
}

pub fn check_release(release: &str) -> Result<(), Unsupported> {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map_while(|number| number.parse().ok());
    match numbers.next().zip(numbers.next()) {
        Some(version) if version < OLDEST_KERNEL => Err(Unsupported::OldKernel(release.into())),
        _ => Ok(()),
    }
}
