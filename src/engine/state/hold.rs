//! Which commands wait while data is on its way to another node.

use hashbrown::HashSet;

use crate::cluster::SlotSet;

#[derive(Debug)]
pub enum Hold {
    /// Commands that name one of these keys, in any database.
    Keys(HashSet<Box<[u8]>>),
    /// Commands on these slots, and those that could change them without naming a key.
    Slots(SlotSet),
    /// Every command that may write.
    Writes,
}
