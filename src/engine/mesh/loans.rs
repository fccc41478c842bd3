//! The loans of keyspaces that a core has asked for, or is about to.

use std::collections::BTreeMap;

use crate::command::ClientRef;
use crate::store::{Keyspace, ShardSet};

pub(crate) struct Loans<LocalJob> {
    /// One loan serves all of a turn's clients that need one.
    wanted: Loan<LocalJob>,
    /// A job has a loan to itself, so that no effects but its own are missing from the log when it runs.
    wanted_for_jobs: Vec<Loan<LocalJob>>,
    requested: BTreeMap<u64, Loan<LocalJob>>,
    complete: Vec<Loan<LocalJob>>,
    /// Loans that a script which has run too long would keep from completing. They are asked for after it.
    deferred: Vec<Loan<LocalJob>>,
    count: u64,
}

/// Keyspaces, and the job or the clients that are to use them.
pub(crate) struct Loan<LocalJob> {
    pub shards: ShardSet,
    /// The keyspaces that have arrived so far.
    #[expect(clippy::vec_box, reason = "a keyspace travels between cores as a pointer")]
    pub keyspaces: Vec<Box<Keyspace>>,
    pub clients: Vec<ClientRef>,
    pub job: Option<LocalJob>,
}

impl<LocalJob> Default for Loan<LocalJob> {
    fn default() -> Self {
        Loan { shards: ShardSet::EMPTY, keyspaces: Vec::new(), clients: Vec::new(), job: None }
    }
}

impl<LocalJob> Loans<LocalJob> {
    pub fn new() -> Self {
        Loans {
            wanted: Loan::default(),
            wanted_for_jobs: Vec::new(),
            requested: BTreeMap::new(),
            complete: Vec::new(),
            deferred: Vec::new(),
            count: 0,
        }
    }

    pub fn want(&mut self, shards: ShardSet, client: ClientRef) {
        self.want_for_waiters(shards);
        self.wanted.clients.push(client);
    }

    /// Asks for a loan with no work of its own: every loan ends by serving the clients blocked on its keyspaces.
    pub fn want_for_waiters(&mut self, shards: ShardSet) {
        self.wanted.shards = self.wanted.shards.union(shards);
    }

    pub fn want_for_job(&mut self, shards: ShardSet, job: LocalJob) {
        self.wanted_for_jobs.push(Loan { shards, job: Some(job), ..Loan::default() });
    }

    /// Has `send` ask for each wanted loan by its number, and defers those that are blocked.
    #[inline]
    pub fn request(&mut self, is_blocked: impl Fn(ShardSet) -> bool, mut send: impl FnMut(u64, ShardSet)) {
        let for_clients = (!self.wanted.shards.is_empty()).then(|| std::mem::take(&mut self.wanted));
        for loan in for_clients.into_iter().chain(self.wanted_for_jobs.drain(..)) {
            if is_blocked(loan.shards) {
                self.deferred.push(loan);
            } else {
                self.count += 1;
                send(self.count, loan.shards);
                self.requested.insert(self.count, loan);
            }
        }
    }

    /// Adds a keyspace to its loan, or gives it back if that loan has been deferred since.
    pub fn receive(&mut self, number: u64, keyspace: Box<Keyspace>) -> Option<Box<Keyspace>> {
        let Some(loan) = self.requested.get_mut(&number) else { return Some(keyspace) };
        loan.keyspaces.push(keyspace);
        if loan.keyspaces.len() == loan.shards.len() {
            self.complete.extend(self.requested.remove(&number));
        }
        None
    }

    #[inline]
    pub fn pop_complete(&mut self) -> Option<Loan<LocalJob>> {
        self.complete.pop()
    }

    /// Defers the requested loans that are blocked, and returns the keyspaces that they had gathered.
    #[expect(clippy::vec_box, reason = "a keyspace travels between cores as a pointer")]
    pub fn defer(&mut self, is_blocked: impl Fn(ShardSet) -> bool) -> Vec<Box<Keyspace>> {
        let complete = self.complete.extract_if(.., |loan| is_blocked(loan.shards));
        let requested =
            self.requested.extract_if(.., |_, loan| is_blocked(loan.shards)).map(|(_, loan)| loan);
        let mut gathered = Vec::new();
        for mut loan in complete.chain(requested) {
            gathered.append(&mut loan.keyspaces);
            self.deferred.push(loan);
        }
        gathered
    }

    pub fn retry_deferred(&mut self) {
        self.wanted_for_jobs.splice(..0, self.deferred.drain(..));
    }

    /// Takes every client off the loan that it waits for.
    pub fn take_clients(&mut self, into: &mut Vec<ClientRef>) {
        let waiting =
            [&mut self.complete, &mut self.deferred, &mut self.wanted_for_jobs].into_iter().flatten();
        let loans = self.requested.values_mut().chain(waiting).chain([&mut self.wanted]);
        loans.for_each(|loan| into.append(&mut loan.clients));
    }

    pub fn has_work(&self) -> bool {
        !self.complete.is_empty() || !self.wanted.shards.is_empty() || !self.wanted_for_jobs.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::ShardId;

    fn request(loans: &mut Loans<&str>, is_blocked: bool) -> Vec<u64> {
        let mut numbers = Vec::new();
        loans.request(|_| is_blocked, |number, _| numbers.push(number));
        numbers
    }

    #[test]
    fn a_deferred_loan_gives_its_keyspaces_back_and_is_asked_for_again() {
        let (mut loans, keyspace) = (Loans::new(), |id| Keyspace::new(ShardId(id), 1));
        loans.want_for_job(ShardSet::first(2), "job");
        let first = request(&mut loans, false)[0];
        assert!(loans.receive(first, keyspace(0)).is_none() && loans.pop_complete().is_none());
        assert_eq!(loans.defer(|_| true).len(), 1);
        assert!(loans.receive(first, keyspace(1)).is_some() && !loans.has_work());

        loans.retry_deferred();
        assert!(request(&mut loans, true).is_empty());
        loans.retry_deferred();
        let second = request(&mut loans, false)[0];
        assert!((0..2).all(|id| loans.receive(second, keyspace(id)).is_none()));
        assert_eq!(loans.pop_complete().and_then(|loan| loan.job), Some("job"));
    }
}
