//! A virtual machine, and its serial port.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;

pub struct Machine {
    qemu: Child,
    /// The whole lines that it has printed. They end when the power is cut.
    pub lines: Receiver<String>,
}

impl Machine {
    /// Boots the `kernel`, `initramfs` and `disk` in `directory`. Init gets `settings` as its
    /// environment.
    pub fn boot(directory: &Path, settings: &str) -> Self {
        let mut qemu = Command::new("qemu-system-x86_64")
            .current_dir(directory)
            .args("-nodefaults -nic none -display none -serial stdio -no-reboot".split(' '))
            .args("-accel tcg -cpu qemu64,+rdrand -m 256 -L firmware".split(' '))
            // What qemu has written outlives it in the host's memory, so it need not sync.
            .args(["-drive", "file=disk,format=raw,if=virtio,cache=unsafe"])
            .args(["-kernel", "kernel", "-initrd", "initramfs", "-append"])
            .arg(format!(
                "console=ttyS0 quiet panic=-1 no_timer_check cryptomgr.notests {settings}"
            ))
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .spawn()
            .expect("qemu should start");
        let mut port = BufReader::new(qemu.stdout.take().unwrap());
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            let mut line = Vec::new();
            while port.read_until(b'\n', &mut line).is_ok() && line.ends_with(b"\n") {
                let _ = sender.send(String::from_utf8_lossy(&line).trim_end().to_owned());
                line.clear();
            }
        });
        Self { qemu, lines }
    }

    /// Sends `SIGKILL`, so that all that the guest has not sent to its disk is lost.
    pub fn cut_power(&mut self) {
        self.qemu.kill().unwrap();
        self.qemu.wait().unwrap();
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.cut_power();
    }
}
