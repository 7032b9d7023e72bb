//! Putting more extents into the ring.

use super::PIECE;
use crate::engine::Writer;
use crate::error::Result;
use crate::format::{FileOffset, Layout, Limits, Position, SECTION_ALIGN, ring_len_for};
use crate::sys::mapping::HUGE_PAGE;

/// From this length on, a ring grows by whole huge pages, and its extents are in step with them.
const LARGE_RING: u64 = 256 << 20;
/// What a change of the limits prepares before it lets other writers in.
const PIECE_FOR_LIMITS: u64 = 16 * PIECE;

/// The unit in which a ring of this capacity grows.
pub(in crate::engine) fn step_unit(capacity: u64) -> u64 {
    if capacity < LARGE_RING { SECTION_ALIGN } else { HUGE_PAGE }
}

impl Writer<'_> {
    /// Works towards a capacity of `wanted`, preparing `budget` bytes of disk. The ring grows once
    /// all is prepared or, if it must have a capacity of `needed`, at once by as much as is.
    pub(in crate::engine) fn grow_ring(
        &mut self,
        needed: u64,
        wanted: u64,
        budget: u64,
    ) -> Result<()> {
        let (start, capacity) = (self.start_of_new_extent(), self.layout.capacity);
        let least_end = self.end_for(needed.max(capacity + 1));
        self.require_disk_until(least_end)?;
        // The other half is left for the index, and for the disk's other users.
        let half_of_disk = (self.layout.end() + self.disk_left()? / 2).0;
        let affordable = FileOffset(half_of_disk / SECTION_ALIGN * SECTION_ALIGN);
        let end = self.end_for(wanted).min(affordable).max(least_end);

        let is_urgent = needed > capacity;
        let lacking = if is_urgent { least_end.0.saturating_sub(self.prepared()?.0) } else { 0 };
        let reached = self.provide_for_ring(end, budget.max(lacking))?.min(end);
        if reached < end && !is_urgent {
            return Ok(());
        }
        let added = self.layout.unused_len() + reached.0.saturating_sub(start.0);
        self.splice(self.layout.successor(), wanted.min(self.layout.ring_len() + added))
    }

    /// Changes the limits, which must hold the present ring. False if the ring must first be given
    /// more disk, of which this has prepared a piece.
    pub fn set_limits(&mut self, limits: Limits) -> Result<bool> {
        let capacity = self.layout.capacity.max(limits.first_capacity());
        let end = self.end_for(capacity);
        if !self.superblock.is_sparse {
            self.require_disk_until(end)?;
        }
        if self.provide_for_ring(end, PIECE_FOR_LIMITS)? < end {
            return Ok(false);
        }
        self.splice(Layout { limits, ..self.layout.successor() }, capacity).map(|()| true)
    }

    fn provide_for_ring(&self, end: FileOffset, budget: u64) -> Result<FileOffset> {
        if self.superblock.is_sparse { self.lengthen(end) } else { self.prepare(end, budget) }
    }

    fn start_of_new_extent(&self) -> FileOffset {
        let (end, place) = (self.layout.end(), self.layout.ring_len() + self.layout.unused_len());
        end + place.wrapping_sub(end.0) % step_unit(self.layout.capacity)
    }

    /// Where the layout ends once the ring has this capacity.
    fn end_for(&self, capacity: u64) -> FileOffset {
        let present = self.layout.ring_len() + self.layout.unused_len();
        match ring_len_for(capacity).saturating_sub(present) {
            0 => self.layout.end(),
            len => self.start_of_new_extent() + len,
        }
    }

    /// Publishes `layout` with its ring grown to `capacity`, for which the file is long enough.
    fn splice(&mut self, mut layout: Layout, capacity: u64) -> Result<()> {
        let (added, head) = (ring_len_for(capacity) - layout.ring_len(), self.header.head());
        let free_cut = self.cut_in_free_space();
        let cut = free_cut.unwrap_or(head.back(layout.place_of(head) % SECTION_ALIGN));
        layout.grow_ring(capacity, cut, self.start_of_new_extent());
        if added == 0 {
            return self.publish(layout);
        }
        // Old records and old indexes will lie ahead of the head, where a clear would expect zeros.
        self.header.free_space().forget_wiped();
        if self.superblock.is_sparse {
            self.header.free_space().forget_allocated();
        }
        let needs_sync = free_cut.is_none() && self.carry_over(cut, &layout)?;
        self.publish(layout)?;
        if needs_sync {
            return self.sync_with_mark();
        }
        self.header.marks().note_growth(added);
        Ok(())
    }

    /// A place for the cut that leaves the log where it is, and what the mark on disk protects too.
    /// The end of the list is best, since a new extent may simply continue the last.
    fn cut_in_free_space(&self) -> Option<Position> {
        let (head, ring_len) = (self.header.head(), self.layout.ring_len());
        let lap_end = self.header.tail() + ring_len;
        let last = self.header.marks().protected_limit().map_or(lap_end, |it| it.min(lap_end));
        let place = self.layout.place_of(head);
        let next_boundary = |unit: u64| head + (place.next_multiple_of(unit).min(ring_len) - place);
        [ring_len, HUGE_PAGE, SECTION_ALIGN].map(next_boundary).into_iter().find(|&cut| cut <= last)
    }

    /// For a ring so full that its head and its tail share a section. That stays with the tail, and
    /// the bytes from `cut` to the head go to where `layout` has them. Says whether any were synced,
    /// in which case recovery needs the old ones until the new layout is on disk.
    #[cold]
    fn carry_over(&self, cut: Position, layout: &Layout) -> Result<bool> {
        let (len, were_synced) = (self.header.head() - cut, self.mark().synced > cut);
        if self.superblock.is_sparse {
            layout.stretch(cut, len).try_for_each(|part| self.allocate(part, layout.end()))?;
        }
        let new = self.mapped_as(layout.clone(), layout.sequence)?;
        // If `layout` is never published, a next index must not take this space for zeros.
        self.header.free_space().forget_prepared();
        new.ring.window(cut).copy_from(self.ring.window(cut), 0, len as usize);
        if were_synced {
            self.to_disk(|| new.ring.sync(cut, cut + len))?;
        }
        Ok(were_synced)
    }
}
