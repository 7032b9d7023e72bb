//! Progress on standard error. It is drawn only on a terminal, and wiped when it is dropped.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const TICK: Duration = Duration::from_millis(120);

pub fn bytes(task: &'static str, total: Option<u64>) -> ProgressBar {
    match total {
        Some(_) => bar(task, total, "{msg} {wide_bar} {binary_bytes}/{binary_total_bytes} {eta}"),
        None => bar(task, total, "{msg} {binary_bytes} {elapsed}"),
    }
}

pub fn steps(task: &'static str, total: u64) -> ProgressBar {
    bar(task, Some(total), "{msg} {wide_bar} {human_pos}/{human_len} {eta}")
}

/// Shows signs of life during a library call, which cannot tell how far it has got.
pub fn during<T>(task: &'static str, work: impl FnOnce() -> T) -> T {
    let spinner = bar(task, None, "{msg} {spinner} {elapsed}");
    if !spinner.is_hidden() {
        spinner.enable_steady_tick(TICK);
    }
    work()
}

fn bar(task: &'static str, total: Option<u64>, template: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates above are valid");
    let bar = total.map_or_else(ProgressBar::no_length, ProgressBar::new);
    bar.with_style(style).with_message(task).with_finish(ProgressFinish::AndClear)
}
