PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include
CARGO_TARGET_DIR ?= ../target
HEADER ?= include/ringcache.h

BUILT := $(CARGO_TARGET_DIR)/release/libringcache_c
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' ../Cargo.toml)
# The same as in build.rs.
ifeq ($(shell uname -s),Darwin)
SHARED := dylib
SONAME := libringcache.1.dylib
else
SHARED := so
SONAME := libringcache.so.1
endif

.PHONY: all install header

all:
	cargo build --release --locked --target-dir "$(CARGO_TARGET_DIR)"

# It builds nothing, so that `sudo make install` needs no Rust.
install:
	install -d "$(DESTDIR)$(INCLUDEDIR)" "$(DESTDIR)$(LIBDIR)/pkgconfig"
	install -m 644 include/ringcache.h "$(DESTDIR)$(INCLUDEDIR)/ringcache.h"
	install -m 644 "$(BUILT).a" "$(DESTDIR)$(LIBDIR)/libringcache.a"
	install -m 755 "$(BUILT).$(SHARED)" "$(DESTDIR)$(LIBDIR)/$(SONAME)"
	ln -sf $(SONAME) "$(DESTDIR)$(LIBDIR)/libringcache.$(SHARED)"
	sed -e 's|@PREFIX@|$(PREFIX)|' -e 's|@LIBDIR@|$(LIBDIR)|' \
	    -e 's|@INCLUDEDIR@|$(INCLUDEDIR)|' -e 's|@VERSION@|$(VERSION)|' \
	    ringcache.pc.in > "$(DESTDIR)$(LIBDIR)/pkgconfig/ringcache.pc"

header:
	cbindgen --quiet --config cbindgen.toml --output "$(HEADER)" src/lib.rs
