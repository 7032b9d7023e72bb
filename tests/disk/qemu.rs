use std::fs;
use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::Signal;

use crate::rig::Rig;

const EXPORT: &str = "nbd+unix:///?socket=socket";

#[track_caller]
fn run(rig: &Rig, program: &str, arguments: &[&str]) -> String {
    let output = rig.command(program).args(arguments).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn assert_identical(rig: &Rig, image: &str) {
    let verdict = run(rig, "qemu-img", &["compare", "-f", "raw", "-F", "raw", "expected", image]);
    assert_eq!(verdict, "Images are identical.\n");
}

#[test]
#[ignore = "needs qemu-img and qemu-io"]
fn an_image_larger_than_the_cache_survives_a_kill_and_then_reaches_the_origin() {
    let mut rig = Rig::new(2 << 20, (12 << 20) + 512);
    rig.change(0, rig.model.len());
    fs::write(rig.path("expected"), &rig.model).unwrap();

    let mut server = rig.serve("");
    run(&rig, "qemu-img", &["convert", "-n", "-f", "raw", "-O", "raw", "expected", EXPORT]);
    for target in [EXPORT, "expected"] {
        let script = ["write -P 7 4001 70000", "write -f -P 9 1M 4k", "write -z 2M 64k", "flush"];
        let options = script.map(|command| ["-c", command]);
        run(&rig, "qemu-io", &[&["-f", "raw", target], options.as_flattened()].concat());
    }
    assert_eq!(server.stop(Signal::SIGKILL).signal(), Some(9));
    rig.model = fs::read(rig.path("expected")).unwrap();
    assert!(rig.origin() != rig.model, "nothing was left in the cache");

    let mut server = rig.serve("");
    assert_identical(&rig, EXPORT);
    run(&rig, "qemu-io", &["-f", "raw", EXPORT, "-c", "read -P 7 4001 70000"]);
    assert!(server.stop(Signal::SIGTERM).success());

    rig.expect("writeback test.cache origin", 0, "back to origin");
    assert_identical(&rig, "origin");
    rig.assert_holds(&rig.origin());
}
