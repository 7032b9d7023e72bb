//! Growth where the process can reach nothing but the file, and lacks system calls.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use nix::unistd::chroot;
use ringcache::{Cache, Policy, Residence};

use crate::common::process::spawn;
use crate::common::{Scratch, assert_sound, describing, version_of};
use crate::{become_nobody, bind, public_scratch, use_fully, wait_a_second, with_own_mounts};

/// Several times what a new cache's ring and index have room for.
const KEYS: u64 = 30_000;

fn fill(cache: &Cache) {
    (0..KEYS).for_each(|key| cache.put(key.to_le_bytes(), describing(key, 1, 100)).unwrap());
}

#[track_caller]
fn assert_filled(cache: &Cache) {
    for key in 0..KEYS {
        version_of(key, &cache.get(key.to_le_bytes()).unwrap().unwrap());
    }
    assert!(cache.stats().unwrap().growth_error().is_none());
    assert_sound(cache);
}

/// From here on, the system call has this outcome. It must be called in a child.
fn filter(call: libc::c_long, outcome: u32) {
    let step = |code: u32, skip_if_not: u8, k| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf: skip_if_not,
        k,
    };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, call as u32),
        step(libc::BPF_RET | libc::BPF_K, 0, outcome),
        step(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    // SAFETY: the kernel copies the program, which outlives the call.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1u64, 0u64, 0u64, 0u64), 0);
        let mode = u64::from(libc::SECCOMP_MODE_FILTER);
        assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program), 0);
    }
}

fn lose_fallocate() {
    filter(libc::SYS_fallocate, libc::SECCOMP_RET_ERRNO | libc::EOPNOTSUPP as u32);
}

#[test]
#[ignore = "needs root"]
fn a_worker_with_no_right_to_the_directory_grows_the_cache_and_follows_its_growth() {
    let confinements: [fn(&Scratch); 2] =
        [|_| become_nobody(), |scratch| chroot(scratch.directory.path()).unwrap()];
    for confine in confinements {
        let scratch = public_scratch();
        let cache = scratch.create(Cache::options());
        let reader = Cache::open_read_only(&scratch.path).unwrap();
        spawn(|| {
            confine(&scratch);
            wait_a_second();
            fill(&cache);
            cache.set_max_capacity(2 << 30).unwrap();
            assert_filled(&reader);
        })
        .join();
        assert_filled(&cache);
    }
}

#[test]
#[ignore = "needs the right to mount"]
fn a_file_that_is_mounted_alone_grows_from_either_side() {
    let scratch = Scratch::new();
    let (host, inside) = (scratch.create(Cache::options()), scratch.path.with_extension("mounted"));
    fs::write(&inside, "").unwrap();
    with_own_mounts(|| {
        bind(&scratch.path, &inside);
        let cache = Cache::open(&inside).unwrap();
        fill(&cache);
        assert_filled(&host);
        host.resize(64 << 20, None).and_then(|()| host.put("large", vec![1; 9 << 20])).unwrap();
        assert_eq!(cache.get("large").unwrap().unwrap().len(), 9 << 20);
        // It cannot shrink, and is cleared all the same.
        cache.clear().unwrap();
        assert!(host.is_empty().unwrap());
    });
}

#[test]
#[ignore = "needs filters of system calls, which an emulator lacks"]
fn a_cache_on_disk_does_without_mincore_for_which_systemd_kills_a_service() {
    let scratch = Scratch::new();
    spawn(|| {
        filter(libc::SYS_mincore, libc::SECCOMP_RET_KILL_PROCESS);
        let cache = scratch.create(Cache::options().residence(Residence::Disk));
        fill(&cache);
        use_fully(&cache);
        assert_filled(&cache);
    })
    .join();
}

#[test]
#[ignore = "needs filters of system calls, which an emulator lacks"]
fn without_fallocate_a_cache_still_has_its_disk_and_a_copy_gets_it_with_no_write() {
    let scratch = Scratch::in_memory();
    let has_no_hole = |file: &File| file.metadata().is_ok_and(|it| it.blocks() * 512 >= it.len());
    spawn(|| {
        lose_fallocate();
        fill(&scratch.create(Cache::options()));
        assert!(has_no_hole(&File::open(&scratch.path).unwrap()));

        let (bytes, path) = (scratch.bytes(), scratch.path.with_extension("sparse"));
        let copy = File::create(&path).unwrap();
        let pages = (0..).step_by(4096).zip(bytes.chunks(4096));
        for (offset, page) in pages.filter(|(_, page)| page.iter().any(|&byte| byte != 0)) {
            copy.write_all_at(page, offset).unwrap();
        }
        copy.set_len(bytes.len() as u64).unwrap();
        assert!(!has_no_hole(&copy));
        // Such a write could land on what another opener has just put.
        for call in [libc::SYS_pwrite64, libc::SYS_pwritev] {
            filter(call, libc::SECCOMP_RET_KILL_PROCESS);
        }
        assert_filled(&Cache::open(&path).unwrap());
        assert!(has_no_hole(&copy));
    })
    .join();
}

#[test]
fn a_file_of_version_1_does_not_change_its_layout_under_a_writer_of_that_release() {
    let scratch = Scratch::in_memory();
    let path = scratch.copy_of(include_bytes!("../fixtures/version-1/grown-wrapped.cache"));
    // This is the lock that every such writer holds.
    let released = File::open(&path).unwrap();
    let (l_type, l_whence) = (libc::F_RDLCK as i16, libc::SEEK_SET as i16);
    let lock = libc::flock { l_type, l_whence, l_start: (1 << 60) - 8, l_len: 1, l_pid: 0 };
    fcntl(&released, FcntlArg::F_OFD_SETLK(&lock)).unwrap();

    let cache = Cache::options().policy(Policy::None).open(&path).unwrap();
    let (len, version) =
        (path.metadata().unwrap().len(), || cache.inspect(1).unwrap().format_version());
    let error = cache.put("large", vec![0; 1 << 20]).unwrap_err();
    assert!(error.to_string().contains("an earlier release"), "{error}");
    let noted = cache.stats().unwrap().growth_error().unwrap();
    assert_eq!((noted.kind(), version()), (io::ErrorKind::ResourceBusy, 1));
    assert_eq!(path.metadata().unwrap().len(), len);

    drop(released);
    fill(&cache);
    assert_filled(&cache);
    assert_eq!(version(), 2);
}

#[test]
fn the_readers_of_that_release_find_nothing_stale_in_the_index_that_they_go_on_using() {
    let scratch = Scratch::in_memory();
    let path = scratch.copy_of(include_bytes!("../fixtures/version-1/grown-wrapped.cache"));
    let cache = Cache::options().capacity(16 << 20).open(&path).unwrap();
    let first_index = || fs::read(&path).unwrap()[64 << 10..128 << 10].to_vec();
    assert!(first_index().iter().any(|&byte| byte != 0));
    fill(&cache);
    assert!(first_index().iter().all(|&byte| byte == 0));
}

#[test]
#[ignore = "needs a file system with access lists"]
fn whatever_replaces_or_copies_a_file_gives_it_the_same_access_list() {
    use xattr::{get, remove, set};
    const NAME: &str = "system.posix_acl_access";
    // Tags, rights and IDs, as `setfacl -m u:1234:rw` leaves them on a file of mode 600.
    let entries: [[u32; 2]; 5] =
        [[1 | 6 << 16, !0], [2 | 6 << 16, 1234], [4, !0], [0x10 | 6 << 16, !0], [0x20, !0]];
    let words = [2].into_iter().chain(entries.into_iter().flatten());
    let list = Vec::from_iter(words.flat_map(u32::to_le_bytes));

    let scratch = Scratch::new();
    let cache = scratch.create(Cache::options());
    set(&scratch.path, NAME, &list).unwrap();
    for expected in [Some(list.clone()), None] {
        let backup = scratch.path.with_extension(format!("{}", expected.is_some()));
        let changes: [&dyn Fn() -> ringcache::Result<()>; 4] = [
            &|| cache.repair(),
            &|| cache.put("large", vec![0; 3 << 20]).and_then(|()| cache.clear()),
            &|| Cache::options().replace(&scratch.path).map(drop),
            &|| cache.backup(&backup),
        ];
        for change in changes {
            change().unwrap();
            assert_eq!(get(&scratch.path, NAME).unwrap(), expected);
        }
        assert_eq!(get(backup, NAME).unwrap(), expected);
        // Nor may a new file keep a list that it has from its directory alone.
        if expected.is_some() {
            set(scratch.directory.path(), "system.posix_acl_default", &list).unwrap();
            remove(&scratch.path, NAME).unwrap();
        }
    }
}
