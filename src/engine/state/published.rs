//! What all cores read and few write, published as immutable values.

use parking_lot::Mutex;

use super::routes::Routes;
use super::status::Status;
use crate::acl::Users;
use crate::config::NodeConfig;
use crate::runtime::{Generation, Published};
use crate::store::Placement;
use crate::tls::Tls;

pub(crate) struct PublishedState {
    /// Advance it after changing anything of which shards keep a copy in their `View`.
    pub generation: Generation,
    pub config: Published<NodeConfig>,
    pub status: Published<Status>,
    pub users: Published<Users>,
    pub placement: Published<Placement>,
    pub routes: Routes,
    pub tls: Published<Tls>,
    /// Held while the configuration file or the ACL file is written, so that the latest state is the last written.
    pub file_lock: Mutex<()>,
}

impl PublishedState {
    pub fn new(config: NodeConfig, status: Status, users: Users, tls: Tls, shards: usize) -> PublishedState {
        PublishedState {
            generation: Generation::default(),
            config: Published::new(config),
            status: Published::new(status),
            users: Published::new(users),
            placement: Published::new(Placement::even(shards)),
            routes: Routes::default(),
            tls: Published::new(tls),
            file_lock: Mutex::default(),
        }
    }
}
