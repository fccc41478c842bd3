//! One glommio executor per core, and the tasks and timers on it.

use std::cell::Cell;
use std::time::Duration;

use futures_lite::FutureExt;
use glommio::LocalExecutorBuilder;
pub use glommio::{Task, timer::sleep};

use super::Unsupported;
use super::nudge::Nudge;

// Rings and registered buffers count against the locked memory limit, so they are kept small.
const IO_MEMORY_BYTES: usize = 64 * 1024;
const RING_DEPTH: usize = 64;

thread_local! {
    static SPAWNED_TASKS: Cell<usize> = const { Cell::new(0) };
}

/// Makes this thread a core, pinned if it has a CPU, and runs `main` on it.
pub fn run_executor<T>(cpu: Option<usize>, main: impl Future<Output = T>) -> Result<T, Unsupported> {
    // The executor starts a thread for blocking calls, which must not inherit the pinning.
    let executor = LocalExecutorBuilder::default().io_memory(IO_MEMORY_BYTES).ring_depth(RING_DEPTH).make();
    let executor = executor.map_err(|error| match error {
        // glommio's own check of the limit reaches us only as text.
        error if error.to_string().contains("MemLockLimit") => Unsupported::locked_memory(),
        error => std::io::Error::from(error).into(),
    })?;
    if let Some(id) = cpu
        && !core_affinity::set_for_current(core_affinity::CoreId { id })
    {
        tracing::warn!("could not pin a core to CPU {id}; it runs unpinned");
    }
    let nudge = Nudge::this_thread();
    Ok(executor.run(async {
        drop(nudge);
        main.await
    }))
}

/// Runs a task on this core until it ends or the handle is dropped.
pub fn spawn_task<T: 'static>(task: impl Future<Output = T> + 'static) -> Task<T> {
    struct Counted;
    impl Drop for Counted {
        fn drop(&mut self) {
            SPAWNED_TASKS.set(SPAWNED_TASKS.get() - 1);
        }
    }

    SPAWNED_TASKS.set(SPAWNED_TASKS.get() + 1);
    let counted = Counted;
    // Even a task that glommio starts at once must not run inside its caller, which may hold borrows.
    glommio::spawn_local(async move {
        let _counted = counted;
        futures_lite::future::yield_now().await;
        task.await
    })
}

/// Runs a task on this core until it ends.
pub fn spawn(task: impl Future<Output = ()> + 'static) {
    spawn_task(task).detach();
}

/// Whether this core has tasks besides its main one.
#[inline]
pub(super) fn has_spawned_tasks() -> bool {
    SPAWNED_TASKS.get() > 0
}

/// Lets the other tasks, and the executor's own I/O, have a turn.
pub async fn yield_now() {
    glommio::executor().yield_task_queue_now().await;
}

/// `None` if the work takes longer than `limit`.
pub async fn timeout<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    let expiry = async {
        sleep(limit).await;
        None
    };
    async { Some(work.await) }.or(expiry).await
}
