//! Single flight: one loader for a key at a time, whose result a later write cancels.
//!
//! A flight is a cell in the tables of [`Flights`], and takes no lock of its own. The cell names an
//! owner, whose fcntl lock says that the flight is alive. A replacement carries the cells to the new
//! file, where the owner's beacon stands in for that lock.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

use super::Locks;
use super::beacon::Directory;
use super::owner::Owner;
use super::wait::{Hold, HoldNote};
use crate::engine::header::{FlightState, Flights, LockState};
use crate::engine::{Bookkeeper, Engine, Writer};
use crate::error::Result;
use crate::format::{Ending, FlightKind, KeyHash, Layout, Ticket};
use crate::sys::{clock, fork};

/// A part in a flight: the right to store the key's value, unless the flight is cancelled first.
pub(crate) struct Seat {
    hash: KeyHash,
    ticket: Ticket,
    /// It keeps the flight alive. One who has joined another's flight has none.
    owner: Option<Arc<Owner>>,
    fork_generation: u32,
}

/// What came of an attempt to begin a flight.
pub(crate) enum Takeoff {
    Begun(Seat),
    /// This flight has the key.
    Behind(Ticket),
}

impl Seat {
    /// A seat beside the loader of a running flight. Whichever of them is done first stores.
    pub fn beside(hash: KeyHash, ticket: Ticket) -> Option<Self> {
        let seat = Self { hash, ticket, owner: None, fork_generation: fork::generation() };
        // A value that is read during a write-through may be the older one.
        (ticket.kind() == FlightKind::Load).then_some(seat)
    }

    /// Notes that this thread runs the flight, so that the thread never waits for it.
    pub fn holding(&self, engine: &Engine) -> HoldNote {
        HoldNote::new(engine, Hold::Flight(self.ticket))
    }

    /// Ends the flight in `engine`, if it is this seat's to end. False if that may have come too
    /// late for a replacement of the file, so that it must be repeated under the writer lock.
    pub fn leave(&self, engine: &Engine, ending: Ending) -> bool {
        if self.owner.is_none() || self.is_inherited() {
            return true;
        }
        engine.latest().unwrap_or(engine.last_mapped()).flights().end(
            self.hash,
            self.ticket,
            ending,
        );
        // Pairs with the fence in `inherit_flights`.
        fence(SeqCst);
        engine.is_current()
    }

    /// In a forked child the flight is still the parent's.
    fn is_inherited(&self) -> bool {
        self.fork_generation != fork::generation()
    }
}

impl Engine {
    #[inline(always)]
    pub(in crate::engine) fn flights(&self) -> Flights<'_> {
        Flights::new(&self.header, &self.flight_tables)
    }
}

impl Locks<'_> {
    /// The flight that a loader of this key would have to wait for. `path` is the file's.
    pub fn flight_ahead(&self, hash: KeyHash, path: Option<&Path>) -> Result<Option<Ticket>> {
        let flight = self.0.flights().of(hash).filter(FlightState::holds_its_key);
        let Some(FlightState { ticket, owner, .. }) = flight else { return Ok(None) };
        self.refuse_if_holding(&[Hold::Flight(ticket)])?;
        Ok(self.is_loader_alive(owner, path)?.then_some(ticket))
    }

    /// No loader could store its result past this thread's guard, so waiting for one is refused.
    pub fn require_no_guard(&self) -> Result<()> {
        self.refuse_if_holding(&[Hold::Exclusive, Hold::Shared])
    }

    pub(super) fn is_loader_alive(&self, owner: LockState, path: Option<&Path>) -> Result<bool> {
        if self.is_this_handle(owner) || self.is_locked(owner.owner())? {
            return Ok(true);
        }
        Ok(Directory::if_readable(path)?.is_some_and(|directory| directory.is_lit(owner.0)))
    }
}

impl Bookkeeper<'_> {
    /// `None` if the tables have no room, which [`Writer::begin_flight`] can make.
    pub fn try_begin_flight(
        &self,
        hash: KeyHash,
        kind: FlightKind,
        path: Option<&Path>,
    ) -> Result<Option<Takeoff>> {
        let (locks, flights) = (self.locks(), self.flights());
        if let Some(ticket) = locks.flight_ahead(hash, path)? {
            return Ok(Some(Takeoff::Behind(ticket)));
        }
        let owner = locks.owner_with_beacon(path)?;
        let earlier = flights.of(hash).map_or(Ticket::NONE, |flight| flight.ticket);
        let ticket = Ticket::new(random_for(&owner), kind, earlier);
        let flight = FlightState { hash, is_cancelled: false, ticket, owner: owner.word() };
        if !flights.enter(flight, |other| locks.is_loader_alive(other, path))? {
            return Ok(None);
        }
        let seat = Seat { hash, ticket, owner: Some(owner), fork_generation: fork::generation() };
        Ok(Some(Takeoff::Begun(seat)))
    }

    /// Whether a seat's result may be stored, which it may even if the loader beside it has given
    /// up. `hash` is the key's in this file.
    pub fn may_land(&self, seat: &Seat, hash: KeyHash) -> bool {
        let is_ours = |it: FlightState| it.ticket.is_same_flight(seat.ticket) && !it.is_cancelled;
        self.flights().of(hash).is_some_and(is_ours) && !seat.is_inherited()
    }

    pub fn cancel_flights(&self) {
        self.flights().cancel_all();
    }
}

impl Writer<'_> {
    /// [`Bookkeeper::try_begin_flight`], with a further table if need be.
    pub fn begin_flight(
        &mut self,
        hash: KeyHash,
        kind: FlightKind,
        path: Option<&Path>,
    ) -> Result<Takeoff> {
        loop {
            match self.try_begin_flight(hash, kind, path)? {
                Some(takeoff) => return Ok(takeoff),
                None => self.add_flight_table()?,
            }
        }
    }
}

impl Engine {
    /// Takes over the flights of the file that this one replaces, which has the same seed. The
    /// replacement must have been begun, so that a flight which ends from now on is told of it.
    pub fn inherit_flights(&mut self, old: &Bookkeeper<'_>) -> Result<()> {
        // Pairs with the fence in `Seat::leave`.
        fence(SeqCst);
        let mut writer = Writer::of_unshared(self, None);
        let room_in = |layout: &Layout| layout.flight_tables.iter().map(|it| it.len).sum::<u64>();
        writer.header.lock().draw_owners_after(&old.header.lock());
        for flight in old.flights().all() {
            // Cells that damage has made could otherwise ask for ever larger tables.
            while !writer.flights().enter(flight, |_| Ok(true))?
                && room_in(&writer.layout) < room_in(&old.layout)
            {
                writer.add_flight_table()?;
            }
        }
        Ok(())
    }
}

fn random_for(owner: &Owner) -> u64 {
    static DRAWN: AtomicU64 = AtomicU64::new(0);
    let unique = [owner.word().0, DRAWN.fetch_add(1, Relaxed)].map(u64::to_le_bytes);
    KeyHash::of(unique.as_flattened(), clock::now_nanos()).0
}
