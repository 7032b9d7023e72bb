use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use nix::sys::signal::Signal;

use crate::client::{Client, FUA, NO_HOLE, TRIM, WRITE_ZEROES};
use crate::common::effort;
use crate::rig::{Rig, content};

fn allocated(rig: &Rig) -> u64 {
    rig.path("origin").metadata().unwrap().blocks() * 512
}

#[test]
fn zeros_among_random_writes_match_a_byte_array() {
    let mut rig = Rig::new(96 << 10, 400_123);
    for _ in 0..effort(4) {
        let disk = rig.open();
        for _ in 0..200 {
            let (offset, len) = rig.stretch();
            rig.write(&disk, offset, len);
            let (offset, len) = rig.stretch();
            disk.write_zeros(offset as u64, len as u64).unwrap();
            rig.model[offset..][..len].fill(0);
            rig.assert_holds(&content(&disk));
        }
    }
    rig.open().drain().unwrap();
    rig.assert_holds(&rig.origin());
}

#[test]
fn looking_for_holes_does_not_cost_the_disk_its_descriptor() {
    let mut rig = Rig::new(1 << 20, 50_000);
    let disk = rig.open();
    fs::rename(rig.path("origin"), rig.path("renamed")).unwrap();
    disk.write_at(&[0; 8192], 0).unwrap();
    disk.drain().unwrap();
    rig.model[..8192].fill(0);
    rig.assert_holds(&content(&disk));
}

#[test]
fn trim_and_zeros_free_the_origins_space_unless_no_hole_is_asked_for() {
    const MIB: usize = 1 << 20;
    let mut rig = Rig::new(1 << 20, 4 * MIB);
    let mut server = rig.serve("--drain-on-exit");
    let mut client = Client::connect(&rig);
    client.write(0, &rig.change(0, 100_000));
    let requests = [(TRIM, 0), (WRITE_ZEROES, FUA), (WRITE_ZEROES, NO_HOLE)];
    for (offset, kind) in (0..).step_by(MIB).zip(requests) {
        assert_eq!(client.call(kind, offset, MIB, &[]), 0);
    }
    rig.model[..3 * MIB].fill(0);
    // A trim leaves alone the blocks that it covers only in part.
    assert_eq!(client.call((TRIM, 0), 3 * MIB as u64 + 1, 5000, &[]), 0);
    rig.assert_holds(&client.read(0, 4 * MIB));
    assert!(server.stop(Signal::SIGTERM).success());
    rig.assert_holds(&rig.origin());
    assert_eq!(allocated(&rig), 2 * MIB as u64);
}

#[test]
#[ignore = "needs nbdcopy"]
fn a_copy_of_a_sparse_image_leaves_the_origin_sparse() {
    let rig = Rig::new(1 << 20, 0);
    for name in ["origin", "image"] {
        File::create(rig.path(name)).unwrap().set_len(32 << 20).unwrap();
    }
    let image = File::options().write(true).open(rig.path("image")).unwrap();
    image.write_all_at(&[7; 3 << 20], 10 << 20).unwrap();
    // The second way sends every zero as data.
    for options in [&[][..], &["--sparse=0", "--no-extents"]] {
        let mut server = rig.serve("--drain-on-exit");
        let mut copy = rig.command("nbdcopy");
        copy.args(options).args(["image", "nbd+unix:///?socket=socket"]);
        assert!(copy.status().unwrap().success() && server.stop(Signal::SIGTERM).success());
        assert!(rig.origin() == fs::read(rig.path("image")).unwrap());
        assert_eq!(allocated(&rig), 3 << 20);
    }
}
