//! One record for each client: its database, its transaction, and how it tracks and touches keys.
//!
//! The filter sees a command before the server has checked it, and asking the server about a client
//! costs a system call. So a record follows what commands ask for, and is compared with the server's
//! word at the client's next command. It ends at a disconnect or RESET.
//!
//! A client without a connection, such as a script's, acts for the last one with a connection.
//! Redis 7.0 does not say whose command it is, so there all clients share one record.

use std::collections::{BTreeSet, HashMap, VecDeque};

use foldhash::fast::FixedState;

use super::transaction::Transaction;
use crate::redis::api::ClientInfo;
use crate::scope::Key;

/// A client's commands are checked against its ACL until this many in a row have passed, and
/// from then on one in this many.
const TRUSTED_AFTER: u8 = 64;
/// The place of the record that stands for unknown clients.
const SHARED: usize = 0;

/// What a command does to its client, if the server runs it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Select(u32),
    Multi,
    Exec,
    Discard,
    Reset,
    Auth,
    Watch,
    NoLoop,
    NoTouch(bool),
    Script,
    Copy,
    /// CLUSTER, which can empty a slot in every database.
    Cluster,
}

/// A COPY that has yet to be announced.
#[derive(Debug, Clone)]
pub struct PendingCopy {
    /// The database that it is thought to run in.
    pub db: u32,
    pub source: Vec<u8>,
    pub destination_db: u32,
    pub destination: Vec<u8>,
}

/// The part of a record that the server has yet to confirm, at the client's next command.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Doubt {
    #[default]
    None,
    /// Whether its MULTI ran.
    Transaction,
    /// Whether a COPY or a CLUSTER command that was noted has yet to run.
    NotedCommands,
    /// Its database too. The server can confirm these last two only outside a transaction.
    WholeRecord,
}

#[derive(Default)]
pub struct Client {
    id: u64,
    /// Where its next command will run.
    db: u32,
    pub transaction: Option<Box<Transaction>>,
    pub no_touch: bool,
    /// It may track keys with NOLOOP.
    pub no_loop: bool,
    /// It has used WATCH.
    pub watches: bool,
    doubt: Doubt,
    acl_passes: u8,
    /// Where the last script of its transaction runs, if SELECT may have left that database since.
    script_db: Option<u32>,
    copies: VecDeque<PendingCopy>,
    /// It may be emptying a slot, and stays in one database meanwhile.
    is_flushing: bool,
}

/// A client without a connection.
#[derive(Clone, Copy)]
struct Inner {
    id: u64,
    db: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sender {
    Connected(u64),
    /// A script or another module.
    Inner,
    Unknown,
}

pub struct Clients {
    records: Vec<Client>,
    places: HashMap<u64, usize, FixedState>,
    /// The last client with a connection that sent a command.
    current: usize,
    /// The client without one that has sent a command since.
    inner: Option<Inner>,
    /// The last COPY by a client without a connection, which runs at once.
    inner_copy: Option<PendingCopy>,
    /// How many transactions the shared record stands for. A refused MULTI makes it too high.
    unknown_transactions: u64,
}

impl Default for Clients {
    fn default() -> Self {
        Self {
            records: vec![Client::default()],
            places: HashMap::default(),
            current: SHARED,
            inner: None,
            inner_copy: None,
            unknown_transactions: 0,
        }
    }
}

impl Client {
    fn met(id: u64, info: ClientInfo) -> Self {
        let doubt = if info.in_transaction { Doubt::WholeRecord } else { Doubt::None };
        Self { id, db: info.db, no_loop: info.receives_pushes, doubt, ..Self::default() }
    }

    #[cold]
    fn confirm(&mut self, info: ClientInfo) {
        if info.in_transaction {
            self.transaction.get_or_insert_default();
            if self.doubt == Doubt::Transaction {
                self.doubt = Doubt::None;
            }
            return;
        }
        self.db = info.db;
        self.transaction = None;
        self.doubt = Doubt::None;
        self.script_db = None;
        self.copies = VecDeque::new();
        self.is_flushing = false;
    }

    /// Returns the transaction that EXEC runs.
    fn follow(&mut self, effect: Effect) -> Option<Box<Transaction>> {
        match effect {
            Effect::Select(db) => {
                self.db = db;
                self.is_flushing = false;
                self.doubt = Doubt::WholeRecord;
            }
            Effect::Multi if self.transaction.is_none() => self.doubt = Doubt::Transaction,
            Effect::Multi => {}
            // Even a refused EXEC ends its transaction.
            Effect::Exec => return self.transaction.take(),
            Effect::Discard | Effect::Reset => self.doubt = Doubt::WholeRecord,
            Effect::Auth => self.acl_passes = 0,
            Effect::Watch => self.watches = true,
            Effect::NoLoop => self.no_loop = true,
            Effect::NoTouch(on) => self.no_touch = on,
            Effect::Script if self.transaction.is_some() => self.script_db = Some(self.db),
            Effect::Script => self.script_db = None,
            Effect::Cluster => {
                self.is_flushing |= self.doubt < Doubt::WholeRecord;
                self.doubt = self.doubt.max(Doubt::NotedCommands);
            }
            Effect::Copy => self.doubt = self.doubt.max(Doubt::NotedCommands),
        }
        if effect == Effect::Reset {
            *self = Self { id: self.id, doubt: self.doubt, ..Self::default() };
        }
        None
    }

    /// `check` asks the server's ACL, or gives `None` for a command that it cannot judge.
    #[inline(always)]
    pub fn is_permitted(&mut self, check: impl FnOnce() -> Option<bool>) -> bool {
        if (TRUSTED_AFTER..2 * TRUSTED_AFTER).contains(&self.acl_passes) {
            self.acl_passes += 1;
            return true;
        }
        let Some(is_allowed) = check() else { return false };
        self.acl_passes = if is_allowed { (self.acl_passes + 1).min(TRUSTED_AFTER) } else { 0 };
        is_allowed
    }
}

impl Clients {
    /// Call it first for every command. `ask` gives the server's word on a client.
    #[inline(always)]
    pub fn enter(&mut self, id: Option<u64>, ask: impl Fn(u64) -> Option<ClientInfo>) -> Sender {
        let Some(id) = id else { return Sender::Unknown };
        if self.current().id != id && !self.turn_to(id, &ask) {
            return Sender::Inner;
        }
        self.inner = None;
        let client = self.current();
        if client.doubt != Doubt::None
            && let Some(info) = ask(id)
        {
            client.confirm(info);
        }
        Sender::Connected(id)
    }

    /// False for a client without a connection.
    #[inline(never)]
    fn turn_to(&mut self, id: u64, ask: &impl Fn(u64) -> Option<ClientInfo>) -> bool {
        if self.inner.is_some_and(|inner| inner.id == id) {
            return false;
        }
        if let Some(&place) = self.places.get(&id) {
            self.current = place;
            return true;
        }
        let Some(info) = ask(id) else {
            let outer = self.current();
            let db =
                outer.script_db.filter(|_| outer.doubt == Doubt::WholeRecord).unwrap_or(outer.db);
            self.inner = Some(Inner { id, db });
            return false;
        };
        self.current = self.records.len();
        self.places.insert(id, self.current);
        self.records.push(Client::met(id, info));
        true
    }

    /// The record of the command's sender, or of the client that the sender acts for.
    #[inline(always)]
    pub fn current(&mut self) -> &mut Client {
        &mut self.records[self.current]
    }

    /// Where the command will run. `None` on Redis 7.0.
    #[inline(always)]
    pub fn database(&self, sender: Sender) -> Option<u32> {
        match sender {
            Sender::Connected(_) => Some(self.records[self.current].db),
            Sender::Inner => self.inner.map(|inner| inner.db),
            Sender::Unknown => None,
        }
    }

    /// The transaction that will queue the command. On Redis 7.0 it only may.
    #[inline(always)]
    pub fn transaction(&mut self, sender: Sender) -> Option<&mut Transaction> {
        if sender == Sender::Inner {
            return None;
        }
        self.current().transaction.as_deref_mut()
    }

    /// Returns the transaction that EXEC runs.
    pub fn follow(
        &mut self,
        sender: Sender,
        effect: Option<Effect>,
        ask: impl Fn(u64) -> Option<ClientInfo>,
    ) -> Option<Box<Transaction>> {
        match sender {
            Sender::Connected(id) => {
                let client = self.current();
                // A renamed command may have ended the last transaction.
                if effect == Some(Effect::Multi) && client.transaction.is_some() {
                    client.confirm(ask(id)?);
                }
                client.follow(effect?)
            }
            Sender::Inner => {
                let inner = self.inner.as_mut()?;
                if let Some(Effect::Select(db)) = effect {
                    inner.db = db;
                }
                None
            }
            Sender::Unknown => self.follow_unknown(effect?),
        }
    }

    fn follow_unknown(&mut self, effect: Effect) -> Option<Box<Transaction>> {
        let open = self.unknown_transactions;
        match effect {
            Effect::Multi => {
                self.unknown_transactions += 1;
                self.records[SHARED].transaction.get_or_insert_default();
            }
            Effect::Exec => return self.set_unknown_transactions(open.saturating_sub(1)),
            Effect::Discard => drop(self.set_unknown_transactions(open.saturating_sub(1))),
            Effect::Watch | Effect::NoLoop => drop(self.records[SHARED].follow(effect)),
            _ => {}
        }
        None
    }

    pub fn has_unknown_transactions(&self) -> bool {
        self.unknown_transactions > 0
    }

    /// Returns all that the shared record had queued, since that cannot be told apart by client.
    pub fn set_unknown_transactions(&mut self, open: u64) -> Option<Box<Transaction>> {
        self.unknown_transactions = open;
        std::mem::replace(&mut self.records[SHARED].transaction, (open > 0).then(Box::default))
    }

    pub fn disconnect(&mut self, id: u64, in_transaction: bool) {
        let Some(place) = self.places.remove(&id) else {
            if in_transaction {
                self.follow_unknown(Effect::Discard);
            }
            return;
        };
        let last = self.records.len() - 1;
        self.records.swap_remove(place);
        if let Some(moved) = self.records.get(place) {
            self.places.insert(moved.id, place);
        }
        if self.current == place {
            self.current = SHARED;
        } else if self.current == last {
            self.current = place;
        }
        if self.records.capacity() > 4 * self.records.len() + 64 {
            self.records.shrink_to_fit();
            self.places.shrink_to_fit();
        }
    }

    /// The database of a client that may be emptying a slot.
    pub fn database_of_flusher(&self, id: u64) -> Option<u32> {
        let client = &self.records[self.current];
        (client.id == id && client.is_flushing).then_some(client.db)
    }

    pub fn note_copy(&mut self, sender: Sender, copy: PendingCopy) {
        match sender {
            Sender::Connected(_) => self.current().copies.push_back(copy),
            Sender::Inner => self.inner_copy = Some(copy),
            Sender::Unknown => {}
        }
    }

    /// The database of the client that has just made this key by COPY. It is one that holds the
    /// source. A record can be wrong about a script, so other clients' databases are tried next.
    pub fn database_of_copier(
        &mut self,
        id: u64,
        made: Key<'_>,
        holds: impl Fn(Key<'_>) -> bool,
    ) -> Option<u32> {
        let is_it = |copy: &PendingCopy| {
            Key { space: copy.destination_db, name: &copy.destination } == made
        };
        let has_source = |copy: &PendingCopy, space| holds(Key { space, name: &copy.source });
        if let Some(&place) = self.places.get(&id) {
            let copies = &mut self.records[place].copies;
            let at = copies.iter().position(|copy| is_it(copy) && has_source(copy, copy.db))?;
            // Those before it have failed.
            return copies.drain(..=at).next_back().map(|copy| copy.db);
        }
        let copy = self.inner_copy.take().filter(is_it)?;
        if has_source(&copy, copy.db) {
            return Some(copy.db);
        }
        let clients = self.places.values().map(|&place| &self.records[place]);
        let others: BTreeSet<_> =
            clients.flat_map(|client| client.script_db.into_iter().chain([client.db])).collect();
        others.into_iter().find(|&db| has_source(&copy, db))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::prelude::*;

    use super::*;

    const SCRIPT_CLIENT: u64 = 1000;

    /// A client as the server holds it.
    #[derive(Default)]
    struct Connection {
        db: u32,
        /// The database that its next command would run in, and the bytes queued.
        transaction: Option<(u32, u64)>,
    }

    impl Connection {
        fn info(&self) -> ClientInfo {
            ClientInfo {
                db: self.db,
                in_transaction: self.transaction.is_some(),
                receives_pushes: false,
            }
        }

        fn run(&mut self, effect: Effect, is_refused: bool) {
            match (effect, &mut self.transaction) {
                (Effect::Exec, Some((db, _))) if !is_refused => {
                    *self = Self { db: *db, transaction: None }
                }
                (Effect::Exec, _) => self.transaction = None,
                (Effect::Reset, _) => *self = Self::default(),
                (Effect::Select(db), Some(transaction)) => transaction.0 = db,
                _ if is_refused => {}
                (Effect::Select(db), None) => self.db = db,
                (Effect::Multi, None) => self.transaction = Some((self.db, 0)),
                (Effect::Discard, _) => self.transaction = None,
                _ => {}
            }
        }
    }

    #[test]
    fn records_agree_with_the_server_whatever_it_refuses() {
        for seed in 0..200 {
            let mut rng = SmallRng::seed_from_u64(seed);
            let mut server = BTreeMap::<u64, Connection>::new();
            let mut clients = Clients::default();
            for _ in 0..500 {
                let id = rng.random_range(1..6);
                if rng.random_bool(0.05) {
                    let gone = server.remove(&id).unwrap_or_default();
                    clients.disconnect(id, gone.transaction.is_some());
                    continue;
                }
                server.entry(id).or_default();
                let ask = |id| server.get(&id).map(Connection::info);
                let sender = clients.enter(Some(id), ask);
                let truth = server[&id].transaction;
                assert_eq!(
                    clients.database(sender),
                    Some(truth.map_or(server[&id].db, |own| own.0))
                );
                let queued =
                    clients.transaction(sender).map(|transaction| transaction.growth_bytes);
                assert_eq!(queued, truth.map(|own| own.1), "seed {seed}");
                let select = Effect::Select(rng.random_range(0..4));
                let effects = [
                    select,
                    Effect::Multi,
                    Effect::Multi,
                    Effect::Exec,
                    Effect::Discard,
                    Effect::Reset,
                ];
                let Some(&effect) = effects.get(rng.random_range(0..10)) else {
                    if let Some(transaction) = clients.transaction(sender) {
                        transaction.growth_bytes += 1;
                        server.get_mut(&id).unwrap().transaction.as_mut().unwrap().1 += 1;
                    }
                    continue;
                };
                clients.follow(sender, Some(effect), ask);
                server.get_mut(&id).unwrap().run(effect, rng.random_bool(0.2));
            }
            assert_eq!(clients.records.len(), server.len() + 1);
        }
    }

    fn copy_from(db: u32) -> PendingCopy {
        PendingCopy { db, source: b"old".into(), destination_db: 9, destination: b"new".into() }
    }

    const MADE: Key<'_> = Key { space: 9, name: b"new" };

    #[test]
    fn a_queued_copy_is_traced_past_those_that_failed() {
        let mut clients = Clients::default();
        let sender = clients.enter(Some(1), |_| Some(Connection::default().info()));
        (0..3).for_each(|db| clients.note_copy(sender, copy_from(db)));
        let holds = |key: Key<'_>| key.space > 0;
        let found = [(); 3].map(|()| clients.database_of_copier(1, MADE, holds));
        assert_eq!(found, [Some(1), Some(2), None]);
    }

    #[test]
    fn a_script_that_ran_late_is_traced_to_the_database_of_its_source() {
        let mut clients = Clients::default();
        for (id, db) in [(1, 3), (2, 0)] {
            clients.enter(Some(id), |_| Some(Connection { db, transaction: None }.info()));
        }
        let sender = clients.enter(Some(SCRIPT_CLIENT), |_| None);
        let guessed = clients.database(sender).unwrap();
        clients.note_copy(sender, copy_from(guessed));
        assert_eq!(clients.database_of_copier(SCRIPT_CLIENT, MADE, |key| key.space == 3), Some(3));
    }

    #[test]
    fn without_client_ids_a_dropped_transaction_ends_too() {
        let mut clients = Clients::default();
        for _ in 0..2 {
            clients.follow(Sender::Unknown, Some(Effect::Multi), |_| None);
        }
        clients.disconnect(7, false);
        clients.disconnect(8, true);
        assert!(clients.transaction(Sender::Unknown).is_some());
        clients.follow(Sender::Unknown, Some(Effect::Exec), |_| None);
        assert!(clients.transaction(Sender::Unknown).is_none());
    }
}
