/// Where a handle expects the cache's pages to be, which decides how it reads those that are not in
/// memory. It affects speed alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Residence {
    /// [`Disk`](Self::Disk) for a capacity of 1 GiB or more, unless the file is on tmpfs.
    /// Otherwise [`Memory`](Self::Memory).
    #[default]
    Auto,
    /// The whole file will soon be in memory and stay there. A cold read brings in up to megabytes
    /// around it. The index uses huge pages, which are written back whole, and so does the ring
    /// until the handle first syncs.
    Memory,
    /// Much of the file may be on disk only. A cold get reads just its own pages, and a change to
    /// the index dirties one small page.
    Disk,
}
