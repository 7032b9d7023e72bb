//! Memory that other processes change at any moment.
//!
//! It is reached through atomics and bounds-checked raw copies, never through a `&[u8]`, with
//! one exception: [`Window::borrow`]. A copy that races with a writer gives arbitrary bytes,
//! which callers catch as a seqlock's readers do.

use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU64;

use memmap2::{Advice, Mmap, MmapMut, MmapOptions, MmapRaw};
use nix::sys::mman::{MapFlags, MsFlags, ProtFlags, mmap, msync};

use super::cpu::prefetch;
use super::descriptor::Descriptor;
use super::host;
use crate::format::{FileOffset, SECTION_ALIGN};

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

/// An array of shared words. One mapped read-only takes relaxed loads and nothing else.
pub(crate) struct Words(MmapRaw);

impl Words {
    pub fn map(file: &File, offset: FileOffset, len: u64, writable: bool) -> io::Result<Self> {
        map(file, offset, len, writable).map(Self)
    }

    /// Zeroed words of this process's own, which take memory only where written.
    pub fn anonymous(len: u64) -> io::Result<Self> {
        let map: MmapMut = MmapOptions::new().len(len as usize).no_reserve_swap().map_anon()?;
        Ok(Self(map.into()))
    }

    #[inline]
    pub fn get(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned and lives as long as `self`, any bits are a valid
        // `AtomicU64`, and all that share the memory use atomics on it.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / 8) }
    }

    /// Keeps a fault here from reading megabytes of what follows in the file.
    pub fn without_read_ahead(self) -> Self {
        let _ = self.0.advise(Advice::Random);
        self
    }

    /// Starts reading in `count` words from number `first` on.
    pub fn ask_for(&self, first: usize, count: usize) {
        ask_for(&self.0, first * 8, count * 8);
    }

    /// Asks for huge pages wherever a whole one fits, given the mapping's offset in its file.
    pub fn prefer_huge_pages(&self, offset: FileOffset) {
        let (offset, huge) = (offset.0 as usize, HUGE_PAGE as usize);
        let (start, end) = (offset.next_multiple_of(huge), (offset + self.0.len()) / huge * huge);
        if start < end {
            host::prefer_huge_pages(&self.0, start - offset, end - start);
        }
    }

    /// The same for the ends too, whose huge pages take in the neighbouring parts of the file.
    pub fn prefer_huge_pages_throughout(&self) {
        host::prefer_huge_pages(&self.0, 0, self.0.len());
    }

    pub fn sync(&self) -> io::Result<()> {
        sync(&self.0, 0, self.0.len())
    }
}

/// [`Words`] whose number is known, so that using one at a fixed place needs no bounds check.
pub(crate) struct FixedWords<const LEN: usize>(Words);

impl<const LEN: usize> FixedWords<LEN> {
    pub fn new(words: Words) -> Self {
        assert_eq!(words.get().len(), LEN);
        Self(words)
    }

    #[inline(always)]
    pub fn get(&self) -> &[AtomicU64; LEN] {
        // SAFETY: as in `Words::get`, and `new` has checked the length.
        unsafe { &*self.0.0.as_ptr().cast() }
    }

    pub fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }
}

/// A stretch of a file followed in memory by its own beginning, so that whatever wraps around
/// its end is contiguous.
pub(crate) struct Circle {
    map: MmapRaw,
    len: usize,
    writable: bool,
}

impl Circle {
    /// Maps `len` bytes, and the first `overlap` of them again. Both are whole pages.
    pub fn map(
        file: &File,
        offset: FileOffset,
        len: u64,
        overlap: u64,
        writable: bool,
    ) -> io::Result<Self> {
        let map = map(file, offset, len + overlap, writable)?;
        let seam = NonZeroUsize::new(map.as_ptr() as usize + len as usize);
        let overlap = NonZeroUsize::new(overlap as usize).ok_or(io::ErrorKind::InvalidInput)?;
        let mut protection = ProtFlags::PROT_READ;
        protection.set(ProtFlags::PROT_WRITE, writable);
        let flags = MapFlags::MAP_SHARED | MapFlags::MAP_FIXED;
        // SAFETY: this replaces the end of `map`, which nothing refers to yet. Dropping `map`
        // unmaps both parts.
        unsafe { mmap(seam, overlap, protection, flags, file, offset.0 as i64) }?;
        Ok(Self { map, len: len as usize, writable })
    }

    /// Says whether a fault reads the pages around its own too.
    pub fn set_read_ahead(&self, reads_ahead: bool) {
        let _ = self.map.advise(if reads_ahead { Advice::Normal } else { Advice::Random });
    }

    pub fn prefer_huge_pages(&self) {
        host::prefer_huge_pages(&self.map, 0, self.map.len());
    }

    /// The memory from the word-aligned `position`, taken modulo the length, onwards.
    #[inline]
    pub fn window(&self, position: u64) -> Window<'_> {
        Window { circle: self, start: position as usize % self.len / 8 * 8 }
    }

    /// Writes `len` bytes from `position` to disk.
    pub fn sync(&self, position: u64, len: u64) -> io::Result<()> {
        let (start, len) = (position as usize % self.len, self.len.min(len as usize));
        let before_seam = len.min(self.len - start);
        for (start, len) in [(start, before_seam), (0, len - before_seam)] {
            if len > 0 {
                sync(&self.map, start, len)?;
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
        let room = self.circle.map.len() - self.start;
        assert!(offset <= room && len <= room - offset);
        self.circle.map.as_mut_ptr().wrapping_add(self.start + offset)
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
        prefetch(self.circle.map.as_ptr().wrapping_add(self.start + offset));
    }

    /// Starts reading in the first `len` bytes, or as many as are mapped.
    pub fn ask_for(self, len: usize) {
        ask_for(&self.circle.map, self.start, len);
    }

    /// Whether the first `len` bytes, which start a page and are at most a huge one, can be
    /// used without reading the disk.
    pub fn is_in_memory(self, len: usize) -> bool {
        let mut pages = [0u8; HUGE_PAGE as usize / 4096];
        let count = len.div_ceil(page_size() as usize);
        assert!(count <= pages.len());
        let start = self.at(0, len).cast();
        // SAFETY: the stretch is mapped, and `pages` has a byte for each of its pages.
        let failed = unsafe { nix::libc::mincore(start, len, pages.as_mut_ptr().cast()) };
        failed != 0 || pages[..count].iter().all(|page| page & 1 == 1)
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
