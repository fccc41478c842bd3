//! Why the machine refuses an event or ends a wait.

use crate::command::Error;

/// The code of the error with which a master says that it restarted without data its replicas still hold.
pub const DATA_LOST: &str = "DATALOST";

/// Those with an error code are replies to clients. The others are logged as the reason why a link has closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("ERR FAILOVER already in progress.")]
    FailoverInProgress,
    #[error("ERR FAILOVER is not valid when server is a replica.")]
    FailoverOnReplica,
    #[error("ERR FAILOVER requires connected replicas.")]
    FailoverWithoutReplicas,
    #[error("ERR FAILOVER with force option requires both a timeout and target HOST and IP.")]
    IncompleteForcedFailover,
    #[error("ERR FAILOVER target HOST and PORT is not a replica.")]
    UnknownTarget,
    #[error("ERR FAILOVER target replica is not online.")]
    TargetNotOnline,
    #[error("ERR No failover in progress.")]
    NoFailover,
    #[error("ERR PSYNC FAILOVER can't be sent to a master.")]
    TakeOverOnMaster,
    #[error("ERR PSYNC FAILOVER replid must match my replid.")]
    TakeOverWithOtherId,

    #[error("NOMASTERLINK Can't SYNC while failing over")]
    SyncDuringFailover,
    #[error("NOMASTERLINK Can't SYNC while a replica may hold newer data")]
    ReplicaMayBeAhead,
    #[error("NOMASTERLINK Can't SYNC while not connected with my master")]
    NoMasterLink,
    #[error("{} This master restarted without data that a replica holds.", DATA_LOST)]
    DataLost,

    #[error("UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)")]
    RoleChanged,
    #[error("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.")]
    AofDisabled,

    #[error("the node no longer follows it")]
    Obsolete,
    #[error(
        "it has restarted without data that this replica holds, so its snapshot is refused; \
         to accept the loss, name it again with REPLICAOF or CLUSTER REPLICATE"
    )]
    SnapshotLosesData,
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Error {
        Error::coded(refusal)
    }
}
