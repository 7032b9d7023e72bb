fn main() {
    // Programs then ask for the name that the Makefile installs, and not for Cargo's.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libringcache.so.0");
    println!("cargo::rerun-if-changed=build.rs");
}
