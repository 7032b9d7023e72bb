fn main() {
    // Programs then ask for the name that the Makefile installs, and not for Cargo's.
    let name = match std::env::var("CARGO_CFG_TARGET_OS").as_deref() {
        Ok("macos") => "-install_name,@rpath/libringcache.1.dylib",
        _ => "-soname,libringcache.so.1",
    };
    println!("cargo::rustc-cdylib-link-arg=-Wl,{name}");
    println!("cargo::rerun-if-changed=build.rs");
}
