//! The tables of the keys that are being loaded.
//!
//! The first table is in the header. If a key's set is full in every table, the file gets a larger
//! one. So a cell never moves, and its flight can end it with no lock. Any other change is made by
//! the holder of the writer lock.
//!
//! Every write cancels the flight of its key, and only one that is not cancelled stores its result.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use super::{LockState, SharedHeader, load};
use crate::error::Result;
use crate::format::{Ending, FLIGHT_SETS, FLIGHT_WAYS, FlightKind, KeyHash, Ticket, Word};
use crate::sys::mapping::Words;

/// The lowest bit of a cell's key word, which is cleared to cancel the flight.
const UNCANCELLED: u64 = 1;
/// Beside its key word, a cell has a ticket and an owner.
const DETAIL_WORDS: usize = 2;

pub(in crate::engine) struct Flights<'a> {
    header: &'a SharedHeader,
    further_tables: &'a [Words],
}

/// What a cell says. Without the writer lock, its parts may be of different flights.
#[derive(Clone, Copy)]
pub(in crate::engine) struct FlightState {
    pub hash: KeyHash,
    pub is_cancelled: bool,
    pub ticket: Ticket,
    pub owner: LockState,
}

impl FlightState {
    /// Whether other loaders must wait for it, if its owner is alive.
    pub fn holds_its_key(&self) -> bool {
        let still_matters = !self.is_cancelled || self.ticket.kind() == FlightKind::WriteThrough;
        self.ticket.is_running() && still_matters
    }
}

impl<'a> Flights<'a> {
    #[inline(always)]
    pub fn new(header: &'a SharedHeader, further_tables: &'a [Words]) -> Self {
        Self { header, further_tables }
    }

    /// The key's latest flight, which may have ended.
    pub fn of(&self, hash: KeyHash) -> Option<FlightState> {
        self.cell_of(hash).map(Cell::state)
    }

    /// Every flight that holds its key.
    pub fn all(&self) -> impl Iterator<Item = FlightState> {
        self.all_cells().map(Cell::state).filter(FlightState::holds_its_key)
    }

    /// Enters a flight in place of its key's last. False if every cell that it could have is taken
    /// by an owner who `is_alive`.
    pub fn enter(
        &self,
        flight: FlightState,
        is_alive: impl Fn(LockState) -> Result<bool>,
    ) -> Result<bool> {
        let Some(cell) = self.cell_for(flight.hash, is_alive)? else { return Ok(false) };
        self.note_in_use(flight.hash);
        // The ticket comes last, so that a kill leaves no flight under another's key.
        cell.ticket.store(Ticket::NONE.0, Release);
        cell.key.store(flight.hash.0 | UNCANCELLED, Release);
        if flight.is_cancelled {
            cell.cancel();
        }
        cell.owner.store(flight.owner.0, Release);
        cell.ticket.store(flight.ticket.0, Release);
        Ok(true)
    }

    /// Ends a flight, unless another has its cell by now. It needs no lock.
    pub fn end(&self, hash: KeyHash, ticket: Ticket, ending: Ending) {
        if let Some(cell) = self.cell_of(hash) {
            let _ = cell.ticket.compare_exchange(ticket.0, ticket.ended(ending).0, SeqCst, Relaxed);
        }
    }

    /// Cancels the key's flight, and says whether it had one that was not cancelled already.
    #[inline(always)]
    pub fn cancel(&self, hash: KeyHash) -> bool {
        self.header.get(Word::FLIGHTS) & bit_of(hash) != 0 && self.find_and_cancel(hash)
    }

    /// Undoes a [`Self::cancel`] that gave true, within the same hold of the lock.
    pub fn uncancel(&self, hash: KeyHash) {
        if let Some(cell) = self.cell_of(hash) {
            self.note_in_use(hash);
            cell.key.store(hash.0 | UNCANCELLED, Release);
        }
    }

    pub fn cancel_all(&self) {
        if self.header.get(Word::FLIGHTS) != 0 {
            self.all_cells().for_each(|cell| _ = cell.cancel());
            self.header.set(Word::FLIGHTS, 0);
        }
    }

    /// For a copy, or after a reboot, where an owner's number may be drawn a second time.
    pub fn forget_all(&self) {
        for cell in self.all_cells().filter(|cell| cell.state().ticket != Ticket::NONE) {
            cell.ticket.store(Ticket::NONE.0, Release);
        }
    }

    #[inline(never)]
    fn find_and_cancel(&self, hash: KeyHash) -> bool {
        let had_flight = self.cell_of(hash).is_some_and(Cell::cancel);
        // With further tables, the bit stands for too many sets to look at.
        if self.further_tables.is_empty() && self.cells_for(hash).all(Cell::is_cancelled) {
            self.header.set(Word::FLIGHTS, self.header.get(Word::FLIGHTS) & !bit_of(hash));
        }
        had_flight
    }

    fn note_in_use(&self, hash: KeyHash) {
        self.header.set(Word::FLIGHTS, self.header.get(Word::FLIGHTS) | bit_of(hash));
    }

    /// A key has at most one cell.
    fn cell_of(&self, hash: KeyHash) -> Option<Cell<'a>> {
        self.cells_for(hash).find(|cell| load(cell.key) | UNCANCELLED == hash.0 | UNCANCELLED)
    }

    /// A cell that a waiter may still store under is spared while there is another. One whose turn is
    /// not over is spared longer, since its waiters would scatter.
    fn cell_for(
        &self,
        hash: KeyHash,
        is_alive: impl Fn(LockState) -> Result<bool>,
    ) -> Result<Option<Cell<'a>>> {
        let is_over = |cell: &Cell<'_>| cell.state().ticket.is_over();
        let unused = self
            .cell_of(hash)
            .or_else(|| self.cells_for(hash).find(|cell| is_over(cell) && cell.is_cancelled()))
            .or_else(|| self.cells_for(hash).find(is_over))
            .or_else(|| self.cells_for(hash).find(|cell| !cell.state().holds_its_key()));
        if unused.is_some() {
            return Ok(unused);
        }
        for cell in self.cells_for(hash) {
            if !is_alive(cell.state().owner)? {
                return Ok(Some(cell));
            }
        }
        Ok(None)
    }

    /// The cells of the key's set in each table.
    fn cells_for(&self, hash: KeyHash) -> impl Iterator<Item = Cell<'a>> {
        self.tables().flat_map(move |table| {
            let first = set_of(hash, table.keys.len() / FLIGHT_WAYS) * FLIGHT_WAYS;
            (first..first + FLIGHT_WAYS).map(move |number| table.cell(number))
        })
    }

    fn all_cells(&self) -> impl Iterator<Item = Cell<'a>> {
        self.tables().flat_map(|table| (0..table.keys.len()).map(move |number| table.cell(number)))
    }

    fn tables(&self) -> impl Iterator<Item = Table<'a>> {
        let (header, cells) = (self.header.0.get(), FLIGHT_SETS * FLIGHT_WAYS);
        let keys = &header[Word::FLIGHT_KEYS.0..][..cells];
        let first = Table { keys, details: &header[Word::FLIGHT_DETAILS.0..] };
        let further = self.further_tables.iter().map(|words| {
            let sets = words.get().len() / ((1 + DETAIL_WORDS) * FLIGHT_WAYS);
            let (keys, details) = words.get().split_at(sets * FLIGHT_WAYS);
            Table { keys, details }
        });
        [first].into_iter().chain(further)
    }
}

/// The key words lie apart from the rest, so that a write reads one cache line of each table.
#[derive(Clone, Copy)]
struct Table<'a> {
    keys: &'a [AtomicU64],
    details: &'a [AtomicU64],
}

impl<'a> Table<'a> {
    fn cell(self, number: usize) -> Cell<'a> {
        let details = &self.details[number * DETAIL_WORDS..];
        Cell { key: &self.keys[number], ticket: &details[0], owner: &details[1] }
    }
}

#[derive(Clone, Copy)]
struct Cell<'a> {
    key: &'a AtomicU64,
    ticket: &'a AtomicU64,
    owner: &'a AtomicU64,
}

impl Cell<'_> {
    fn state(self) -> FlightState {
        let (ticket, key) = (Ticket(load(self.ticket)), load(self.key));
        let owner = LockState(load(self.owner));
        FlightState { hash: KeyHash(key), is_cancelled: key & UNCANCELLED == 0, ticket, owner }
    }

    fn is_cancelled(self) -> bool {
        load(self.key) & UNCANCELLED == 0
    }

    /// False if it was cancelled already.
    fn cancel(self) -> bool {
        let key = load(self.key);
        let was_uncancelled = key & UNCANCELLED != 0;
        if was_uncancelled {
            self.key.store(key & !UNCANCELLED, Release);
        }
        was_uncancelled
    }
}

#[inline(always)]
fn set_of(hash: KeyHash, sets: usize) -> usize {
    (hash.0 >> 12) as usize % sets
}

/// The key's bit in `FLIGHTS`.
#[inline(always)]
fn bit_of(hash: KeyHash) -> u64 {
    1 << set_of(hash, FLIGHT_SETS)
}
