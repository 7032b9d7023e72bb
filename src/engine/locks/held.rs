//! What holding the writer lock allows, as types.

use std::ops::Deref;
use std::sync::Arc;

use super::word::Lock;
use crate::engine::{Deadline, Draft, Engine};
use crate::error::{Error, Result};
use crate::format::KeyHash;
use crate::types::{Eviction, Verdict};

pub(crate) type EvictionHook = Arc<dyn Fn(&Eviction<'_>) -> Verdict + Send + Sync>;

/// An engine that no other writer is changing, though shared guards may be reading it. It can sync,
/// enter flights and lend records, and has no method that changes an entry.
pub(crate) struct Bookkeeper<'a> {
    engine: &'a Engine,
}

/// An engine that no guard is reading either, so that its entries can change.
///
/// Whatever writes to the ring takes `&mut self`, and so cannot run while a record is lent.
pub(crate) struct Writer<'a> {
    books: Bookkeeper<'a>,
    pub(in crate::engine) hook: Option<&'a EvictionHook>,
    /// Why the cache could not grow for this write, which then goes on at the present size.
    pub(in crate::engine) growth_failure: Option<Error>,
}

/// The lock word, held, with the shared guards gone.
pub(crate) struct EntryLock<E: Deref<Target = Engine>>(Lock<E>);

impl<E: Deref<Target = Engine>> Lock<E> {
    #[inline]
    pub fn bookkeeper(&self) -> Result<Bookkeeper<'_>> {
        self.require_same_process().map(|()| Bookkeeper { engine: self.engine() })
    }

    /// Waits for the shared guards to go. No new one can pass the word meanwhile.
    #[inline(always)]
    pub fn exclude_readers(self, deadline: &mut Deadline) -> Result<EntryLock<E>> {
        if self.engine().header.lock().may_have_shared_guards() {
            self.engine().locks().outwait_shared_guards(deadline)?;
        }
        Ok(EntryLock(self))
    }

    /// For finishing what a dead holder began, who had waited for the guards if it had to.
    #[inline(always)]
    pub(in crate::engine) fn settle(&self, holder_died: bool) -> Result<()> {
        Writer::new(self.engine(), None).settle(holder_died)
    }

    /// The part of that which is safe in a file whose words cannot be believed.
    pub(in crate::engine) fn follow_layout(&self, holder_died: bool) -> Result<()> {
        Writer::new(self.engine(), None).follow_layout(holder_died)
    }
}

impl<E: Deref<Target = Engine>> EntryLock<E> {
    /// Commits one record, and gives the books for a sync.
    #[inline(always)]
    pub fn put<'a>(
        &'a mut self,
        draft: &Draft<'_>,
        hash: KeyHash,
        hook: Option<&'a EvictionHook>,
    ) -> Result<Bookkeeper<'a>> {
        let mut writer = Writer::new(self.0.bookkeeper()?.engine, hook);
        writer.commit_one(draft, hash)?;
        Ok(writer.books)
    }

    /// For any other change. That may look at the entries first, so a pending log is replayed now.
    #[inline(always)]
    pub fn writer<'a>(&'a mut self, hook: Option<&'a EvictionHook>) -> Result<Writer<'a>> {
        self.0.bookkeeper()?.mark_open()?;
        self.last_writer(hook)
    }

    /// For a file that is about to be replaced, which must work even if it cannot sync.
    #[inline(always)]
    pub fn last_writer<'a>(&'a mut self, hook: Option<&'a EvictionHook>) -> Result<Writer<'a>> {
        let writer = Writer::new(self.0.bookkeeper()?.engine, hook);
        writer.replay();
        Ok(writer)
    }

    /// Lets go of the engines that growth has left behind. `latest` must be of the same handle.
    pub fn rebind(&mut self, latest: E) {
        self.0.rebind(latest);
    }

    /// For a file whose words cannot be believed, and so neither can a pending log.
    pub(in crate::engine) fn rebuilder(&mut self) -> Writer<'_> {
        Writer::new(self.0.engine(), None)
    }
}

impl<'a> Bookkeeper<'a> {
    /// The engine, for as long as the lock is held and not just this borrow.
    #[inline]
    pub(in crate::engine) fn engine(&self) -> &'a Engine {
        self.engine
    }
}

impl<'a> Writer<'a> {
    /// An engine that nobody else can reach needs no lock: a file with no name, or a private copy.
    pub(in crate::engine) fn of_unshared(
        engine: &'a mut Engine,
        hook: Option<&'a EvictionHook>,
    ) -> Self {
        Self::new(engine.last_mapped(), hook)
    }

    #[inline]
    fn new(engine: &'a Engine, hook: Option<&'a EvictionHook>) -> Self {
        Self { books: Bookkeeper { engine }, hook, growth_failure: None }
    }

    /// Goes on in the engine of a later layout.
    pub(in crate::engine) fn move_to(&mut self, engine: &'a Engine) {
        self.books.engine = engine;
    }
}

impl<E: Deref<Target = Engine>> Deref for EntryLock<E> {
    type Target = Lock<E>;

    #[inline]
    fn deref(&self) -> &Lock<E> {
        &self.0
    }
}

impl<'a> Deref for Writer<'a> {
    type Target = Bookkeeper<'a>;

    #[inline]
    fn deref(&self) -> &Bookkeeper<'a> {
        &self.books
    }
}

impl Deref for Bookkeeper<'_> {
    type Target = Engine;

    #[inline]
    fn deref(&self) -> &Engine {
        self.engine
    }
}
