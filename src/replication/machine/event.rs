//! What goes into the machine, and what comes out.

use super::{FailoverPlan, Goal, LinkFailure, Psync, Refusal, SnapshotOffer, Source, Status, Tally};
use crate::command::ClientRef;
use crate::replication::dialect::Dialect;
use crate::replication::{Offset, Position};

/// Rises with every change of master. Events about the link of an earlier epoch are refused as obsolete.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch(pub(super) u64);

/// Why the machine waits for the commands under way to finish.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Drain {
    Promotion(Epoch),
    /// With the number of the `FAILOVER`, which tells it from a later one.
    Failover(u64),
    AbortedFailover,
}

/// Those marked "at a barrier" must be given while no command runs, so that the log ends exactly with the data.
#[derive(Debug)]
pub enum Event<T> {
    /// The time of [`Machine::next_wake`](super::Machine::next_wake) has come.
    Wake {
        log_has_readers: bool,
    },
    /// The node has loaded its files. They are authoritative if they are an AOF, or a backup that an operator restored.
    Loaded {
        is_authoritative: bool,
    },
    /// The loaded files say at which position of a replication stream they were made. At a barrier.
    Restored(Position),
    /// Something other than a replica is about to read the log.
    LogWanted,
    /// How much of the log is in the AOF on disk has changed. `None` without a complete AOF.
    AofSynced(Option<Offset>),
    /// Answers [`Action::Drain`]. At a barrier.
    Drained(Drain),

    /// `REPLICAOF host port`, or the cluster's order to the same effect.
    Follow {
        host: String,
        port: u16,
    },
    /// `REPLICAOF NO ONE`, or the cluster's order to the same effect. Writes are accepted once it has drained.
    Promote,
    /// `FAILOVER`.
    Failover(FailoverPlan),
    /// `FAILOVER ABORT`.
    AbortFailover,
    /// `PSYNC id offset FAILOVER`: the master asks this replica to take its place.
    TakeOver {
        id: String,
    },

    /// The driver is about to connect, as [`Action::Connect`] asked. At a barrier.
    Connecting(Epoch),
    /// The master has accepted `PSYNC`. With `+CONTINUE` it may have named its replication ID.
    PsyncAccepted {
        epoch: Epoch,
        continues_as: Option<String>,
    },
    /// The master offers a full sync. Given before the snapshot is read, and again before it replaces the data.
    SnapshotOffered(Epoch, SnapshotOffer),
    /// The master's snapshot has replaced the data. At a barrier.
    SnapshotLoaded(Epoch, Position),
    /// The partial or full sync is over, and the stream comes next.
    Resynced(Epoch),
    /// This connection carries the master's stream from now on.
    LinkUp(Epoch, ClientRef),
    /// The link to the master is still open. Given about once a second.
    LinkAlive(ClientRef),
    /// Ends each [`Action::Connect`], whether or not the link came up.
    LinkClosed(Epoch, LinkFailure),
    /// The master's stream has a command at this offset that cannot even start, so the link will close.
    StreamStopped(Offset),
    /// A write from this link to the master has run and failed.
    Diverged(ClientRef),
    /// A client is about to write to this replica.
    OwnWrite,
    /// Where this replica's data came from, if the cluster would let it take over with that data.
    ClusterProtects(Option<Source>),
    /// The cluster has been told of the first sync with this master.
    SyncReported,

    /// `PSYNC` or `SYNC`. Unless it is refused, the new replica's [`Stage`](super::Stage) says which sync it gets.
    Psync(Psync),
    /// The snapshot of [`Action::SendSnapshot`] is taken now, for all replicas that are waiting. At a barrier.
    SnapshotBegan,
    /// As [`Event::SnapshotBegan`], but only for these. The others need another format, and wait for the next.
    SnapshotBeganFor(Vec<ClientRef>),
    /// This replica has been asked which release it is.
    ReplicaIdentified(ClientRef, Dialect),
    /// The stream has a command that this replica does not know, so that only a full sync can get it further.
    ReplicaStopped(ClientRef),
    /// The last byte of the snapshot has left for this replica.
    SnapshotSent(ClientRef),
    /// The snapshot has been written or given up, so that another may begin.
    SnapshotEnded,
    /// `REPLCONF ACK applied [FACK synced]`.
    Ack {
        client: ClientRef,
        applied: Offset,
        synced: Option<Offset>,
    },
    ReplicaClosed(ClientRef),
    /// A `CLUSTER SETSLOT` command that the replicas should run too.
    SetSlot(Vec<String>),

    /// Asks for an [`Action::Answer`] once the log up to `offset` has got as far as `goal` says.
    Wait {
        token: T,
        goal: Goal,
        offset: Offset,
    },
    /// Has a wait answered now, with the count so far.
    CancelWait(T),
}

#[derive(Debug, PartialEq)]
pub enum Action<T> {
    /// Make the new status known to all that admit commands.
    Publish(Status),
    /// Put this master, or none, in the configuration's `replicaof`.
    SetReplicaof(Option<(String, u16)>),
    /// End the waits of clients that are blocked on keys, since this node has become a replica.
    UnblockClients,
    /// Give [`Event::Drained`] once every command that has been admitted so far has run.
    Drain(Drain),
    /// Hold back writes, for `FAILOVER`.
    Pause,
    Resume,

    /// Make one attempt to open a link to the master, beginning with [`Event::Connecting`].
    Connect(Epoch),
    /// Interrupt the attempt that is under way, if any.
    CancelConnect,
    /// Close a link to the master or from a replica, and give up any snapshot on its way there.
    Disconnect(ClientRef),
    /// Send `REPLCONF ACK` on this link to the master.
    Acknowledge(ClientRef),
    /// Have the cluster look at this node's data at once.
    WakeCluster,
    /// Take a snapshot and send it, beginning with [`Event::SnapshotBegan`].
    SendSnapshot,

    /// Add a command to the log.
    Append(Vec<String>),
    /// Empty the log, and have it go on from this position.
    RestartLog(Position),
    /// Have the log's next command select its database.
    ForgetSelectedDb,
    /// Give the log's backlog the configured size.
    ResizeBacklog,
    /// Have the AOF synced soon, whatever `appendfsync` says.
    SyncAof,
    /// Keep what enters the log from now on out of the present AOF, and have a new one made.
    AbandonAof,

    /// End a wait.
    Answer(T, Result<Tally, Refusal>),
}
