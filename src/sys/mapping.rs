//! Memory that other processes change at any moment.
//!
//! It is reached through atomics and bounds-checked raw copies, never through a `&[u8]`, with
//! one exception: [`Window::borrow`]. A copy that races with a writer gives arbitrary bytes,
//! which callers catch as a seqlock's readers do.

use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use memmap2::{Advice, Mmap, MmapMut, MmapOptions, MmapRaw};
use nix::sys::mman::{MapFlags, MsFlags, ProtFlags, mmap, msync};

use super::cpu::prefetch;
use super::descriptor::Descriptor;
use super::host;
use crate::format::{Extent, FileOffset, SECTION_ALIGN, parts_of};

pub(crate) const HUGE_PAGE: u64 = 2 << 20;
/// The kernel cuts a request for pages short at the device's read-ahead, which is usually this.
const LONGEST_REQUEST: usize = 128 << 10;

pub(crate) fn page_size() -> u64 {
    // SAFETY: `sysconf` has no precondition.
    (unsafe { nix::libc::sysconf(nix::libc::_SC_PAGESIZE) }) as u64
}

/// Starts reading the pages of a stretch that are not in memory, and does not wait for them.
fn ask_for(map: &MmapRaw, start: usize, len: usize) {
    let (mut start, end) = (start, map.len().min(start + len));
    while start < end {
        let next = end.min((start + 1).next_multiple_of(LONGEST_REQUEST));
        let _ = map.advise_range(Advice::WillNeed, start, next - start);
        start = next;
    }
}

fn map(file: &File, offset: FileOffset, len: u64, writable: bool) -> io::Result<MmapRaw> {
    let mut options = MmapOptions::new();
    options.offset(offset.0).len(len as usize);
    if writable { options.map_raw(file) } else { options.map_raw_read_only(file) }
}

/// Writes a stretch to disk, widened to suit every page size.
fn sync(map: &MmapRaw, start: usize, len: usize) -> io::Result<()> {
    let unit = SECTION_ALIGN as usize;
    let (start, end) = (start / unit * unit, (start + len).next_multiple_of(unit));
    assert!(end <= map.len());
    let address = NonNull::new(map.as_mut_ptr().wrapping_add(start).cast());
    let address = address.ok_or(io::ErrorKind::InvalidInput)?;
    // SAFETY: the stretch lies inside the mapping, and `msync` changes no memory.
    Ok(unsafe { msync(address, end - start, MsFlags::MS_SYNC) }?)
}

/// A mapping that lasts as long as any of its clones. Each has the address and the length at hand,
/// so that an access goes through no further pointer.
#[derive(Clone)]
pub(crate) struct Mapping {
    raw: Arc<MmapRaw>,
    address: usize,
    len: usize,
}

impl Mapping {
    fn new(raw: MmapRaw) -> Self {
        Self { address: raw.as_mut_ptr().expose_provenance(), len: raw.len(), raw: Arc::new(raw) }
    }

    #[inline(always)]
    fn start(&self) -> *mut u8 {
        ptr::with_exposed_provenance_mut(self.address)
    }
}

/// An array of shared words. One mapped read-only takes relaxed loads and nothing else.
#[derive(Clone)]
pub(crate) struct Words(Mapping);

impl Words {
    pub fn map(file: &File, offset: FileOffset, len: u64, writable: bool) -> io::Result<Self> {
        map(file, offset, len, writable).map(Mapping::new).map(Self)
    }

    /// Zeroed words of this process's own, which take memory only where written.
    pub fn anonymous(len: u64) -> io::Result<Self> {
        let map: MmapMut = MmapOptions::new().len(len as usize).no_reserve_swap().map_anon()?;
        Ok(Self(Mapping::new(map.into())))
    }

    #[inline]
    pub fn get(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned and lives as long as `self`, any bits are a valid
        // `AtomicU64`, and all that share the memory use atomics on it.
        unsafe { std::slice::from_raw_parts(self.0.start().cast(), self.0.len / 8) }
    }

    /// Keeps a fault here from reading megabytes of what follows in the file.
    pub fn without_read_ahead(self) -> Self {
        let _ = self.0.raw.advise(Advice::Random);
        self
    }

    /// Starts reading in `count` words from number `first` on.
    pub fn ask_for(&self, first: usize, count: usize) {
        ask_for(&self.0.raw, first * 8, count * 8);
    }

    /// Asks for huge pages wherever a whole one fits, given the mapping's offset in its file.
    pub fn prefer_huge_pages(&self, offset: FileOffset) {
        let (offset, huge) = (offset.0 as usize, HUGE_PAGE as usize);
        let (start, end) = (offset.next_multiple_of(huge), (offset + self.0.len) / huge * huge);
        if start < end {
            host::prefer_huge_pages(&self.0.raw, start - offset, end - start);
        }
    }

    /// Asks for huge pages even at the mapping's ends, where they take in the neighbouring parts of
    /// the file.
    pub fn prefer_huge_pages_throughout(&self) {
        host::prefer_huge_pages(&self.0.raw, 0, self.0.len);
    }

    pub fn sync(&self) -> io::Result<()> {
        sync(&self.0.raw, 0, self.0.len)
    }
}

/// [`Words`] whose number is known, so that using one at a fixed place needs no bounds check.
#[derive(Clone)]
pub(crate) struct FixedWords<const LEN: usize>(Words);

impl<const LEN: usize> FixedWords<LEN> {
    pub fn new(words: Words) -> Self {
        assert_eq!(words.get().len(), LEN);
        Self(words)
    }

    #[inline(always)]
    pub fn get(&self) -> &[AtomicU64; LEN] {
        // SAFETY: as in `Words::get`, and `new` has checked the length.
        unsafe { &*self.0.0.start().cast() }
    }

    pub fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }
}

/// Extents of a file end to end, followed in memory by their own beginning, so that whatever wraps
/// around their end is contiguous.
#[derive(Clone)]
pub(crate) struct Circle {
    map: Mapping,
    len: usize,
    writable: bool,
}

impl Circle {
    /// Maps the extents, and their first `overlap` bytes again. All are whole pages.
    pub fn map(file: &File, extents: &[Extent], overlap: u64, writable: bool) -> io::Result<Self> {
        let len = extents.iter().map(|extent| extent.len).sum::<u64>();
        let parts = extents.iter().copied().chain(parts_of(extents, 0, overlap));
        let placed = parts.scan(0, |next, part| {
            *next += part.len;
            Some((*next - part.len, part))
        });
        // The kernel picks an address that suits huge pages at the offset that it is given. So the
        // room is reserved from an offset that is in step with the longest extent.
        let longest = placed.clone().take(extents.len()).max_by_key(|(_, extent)| extent.len);
        let (place, longest) = longest.ok_or(io::ErrorKind::InvalidInput)?;
        let base = longest.offset.0.wrapping_sub(place);
        let base = if place <= longest.offset.0 { base } else { base % HUGE_PAGE };
        let map = Mapping::new(map(file, FileOffset(base), len + overlap, writable)?);

        let mut protection = ProtFlags::PROT_READ;
        protection.set(ProtFlags::PROT_WRITE, writable);
        let flags = MapFlags::MAP_SHARED | MapFlags::MAP_FIXED;
        for (place, part) in placed.filter(|(place, part)| part.offset.0 != base + place) {
            let address = NonZeroUsize::new(map.address + place as usize);
            let len = NonZeroUsize::new(part.len as usize).ok_or(io::ErrorKind::InvalidInput)?;
            // SAFETY: this replaces a part of `map`, which nothing refers to yet. Dropping `map`
            // unmaps all of the parts.
            unsafe { mmap(address, len, protection, flags, file, part.offset.0 as i64) }?;
        }
        Ok(Self { map, len: len as usize, writable })
    }

    pub fn mapping(&self) -> Mapping {
        self.map.clone()
    }

    /// Says whether a fault reads the pages around its own too.
    pub fn set_read_ahead(&self, reads_ahead: bool) {
        let _ = self.map.raw.advise(if reads_ahead { Advice::Normal } else { Advice::Random });
    }

    pub fn prefer_huge_pages(&self) {
        host::prefer_huge_pages(&self.map.raw, 0, self.map.len);
    }

    /// The memory from the word-aligned `place`, taken modulo the length, onwards.
    #[inline]
    pub fn window(&self, place: u64) -> Window<'_> {
        Window { circle: self, start: place as usize % self.len / 8 * 8 }
    }

    /// Writes `len` bytes from `place` to disk.
    pub fn sync(&self, place: u64, len: u64) -> io::Result<()> {
        let (start, len) = (place as usize % self.len, self.len.min(len as usize));
        let before_seam = len.min(self.len - start);
        for (start, len) in [(start, before_seam), (0, len - before_seam)] {
            if len > 0 {
                sync(&self.map.raw, start, len)?;
            }
        }
        Ok(())
    }
}

/// Offsets count from the window's start, and reach at least the circle's overlap.
#[derive(Clone, Copy)]
pub(crate) struct Window<'a> {
    circle: &'a Circle,
    start: usize,
}

impl<'a> Window<'a> {
    #[inline]
    fn at(self, offset: usize, len: usize) -> *mut u8 {
        let room = self.circle.map.len - self.start;
        assert!(offset <= room && len <= room - offset);
        self.circle.map.start().wrapping_add(self.start + offset)
    }

    /// `count` words from number `first` on, for relaxed loads only.
    #[inline]
    pub fn words(self, first: usize, count: usize) -> &'a [AtomicU64] {
        // SAFETY: the words are in bounds and aligned, and the mapping outlives `'a`.
        unsafe { std::slice::from_raw_parts(self.at(first * 8, count * 8).cast(), count) }
    }

    #[inline]
    pub fn words_mut(self, first: usize, count: usize) -> &'a [AtomicU64] {
        assert!(self.circle.writable);
        self.words(first, count)
    }

    #[inline]
    pub fn read(self, offset: usize, into: &mut [u8]) {
        let source = self.at(offset, into.len());
        // SAFETY: the source is in bounds, and `into` cannot lie in the mapping.
        unsafe { ptr::copy_nonoverlapping(source, into.as_mut_ptr(), into.len()) };
    }

    /// Replaces the contents of `into`, without zeroing it first.
    #[inline]
    pub fn read_vec(self, offset: usize, len: usize, into: &mut Vec<u8>) {
        let source = self.at(offset, len);
        into.clear();
        into.reserve(len);
        // SAFETY: the source is in bounds, and the copy initializes the `len` reserved bytes.
        unsafe {
            ptr::copy_nonoverlapping(source, into.as_mut_ptr(), len);
            into.set_len(len);
        }
    }

    #[inline]
    pub fn write(self, offset: usize, bytes: &[u8]) {
        assert!(self.circle.writable);
        // SAFETY: the target is in bounds and writable. `bytes` may be borrowed from the mapping,
        // but then the contract of `borrow` keeps it apart from the target.
        unsafe { ptr::copy(bytes.as_ptr(), self.at(offset, bytes.len()), bytes.len()) };
    }

    /// Copies `len` bytes at `offset` from the same offset of `source`.
    #[inline]
    pub fn copy_from(self, source: Self, offset: usize, len: usize) {
        assert!(self.circle.writable);
        // SAFETY: both stretches are in bounds, and the target is writable.
        unsafe { ptr::copy(source.at(offset, len), self.at(offset, len), len) };
    }

    #[inline]
    pub fn prefetch(self, offset: usize) {
        prefetch(self.circle.map.start().wrapping_add(self.start + offset));
    }

    /// Starts reading in the first `len` bytes, or as many as are mapped.
    pub fn ask_for(self, len: usize) {
        ask_for(&self.circle.map.raw, self.start, len);
    }

    /// # Safety
    ///
    /// Nothing, in any process, may write to these bytes while the slice is in use.
    #[inline]
    pub unsafe fn borrow(self, offset: usize, len: usize) -> &'a [u8] {
        // SAFETY: the bytes are in bounds, and the caller rules out writes.
        unsafe { std::slice::from_raw_parts(self.at(offset, len), len) }
    }
}

/// Maps an unnamed file that this process has finished writing.
pub(crate) fn map_finished(file: Descriptor) -> io::Result<Mmap> {
    let file = file.get()?;
    // SAFETY: the file has no name and its only descriptor is consumed here.
    unsafe { Mmap::map(&**file) }
}
