/// Where a handle expects the cache's pages to be, which decides how it reads those that are not in
/// memory. It affects speed alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Residence {
    /// [`Disk`](Self::Disk) for a capacity of 1 GiB or more, unless the file is on tmpfs.
    /// Otherwise like [`Memory`](Self::Memory), but with no huge pages for the ring.
    #[default]
    Auto,
    /// The whole file will soon be in memory and stay there. A cold read brings in up to megabytes
    /// around it. The index and the ring use huge pages, which suits several writers. Those are
    /// written back whole, so a sync may write 2 MiB for one small change.
    Memory,
    /// Much of the file may be on disk only. A cold get reads just its own pages, and a change to
    /// the index dirties one small page.
    Disk,
}
