#!/bin/sh
# Makes a root with the host's compiler in it, and the sources in src/.
# shellcheck disable=SC2154

configure_linux() {
    apt-get download "$(apt-cache depends linux-source | sed -n 's/.*Depends: //p' | head -n 1)"
    dpkg -x linux-source-*.deb package
    mkdir src
    tar -xf package/usr/src/linux-source-*.tar.* -C src --strip-components=1 --wildcards \
        --no-wildcards-match-slash '*/Makefile' '*/Kbuild' '*/arch/x86' '*/include' '*/scripts' \
        '*/tools/include' '*/init' '*/io_uring' '*/kernel' '*/lib' '*/mm' \
        --wildcards-match-slash '*/Kconfig*'
    rm -r package linux-source-*.deb
    make -s -C src tinyconfig prepare >/dev/null
}

if [ -n "$TREE" ]; then
    cp -a "$TREE/." src
    mkdir usr
    cp -a /usr/include usr/
else
    # Configuring takes a while, and its result depends on the compiler.
    linux=$DROWSE_DOWNLOADS/linux-$(gcc --version | cksum | cut -d ' ' -f 1)
    if [ ! -d "$linux" ]; then
        configure_linux
        cp -a src "$linux.$$"
        mv -T "$linux.$$" "$linux"
    else
        cp -a "$linux" src
    fi
fi

# The C library's headers and start files. Linux too builds some programs that use them.
dpkg -L libc6-dev linux-libc-dev | sed -n 's|^/||p' | tar -c -C / --no-recursion -T - | tar -x
libraries=/lib/$(gcc -print-multiarch)
mkdir -p ".$libraries" etc
cp -L "$libraries/libmvec.so.1" "$libraries/libgcc_s.so.1" ".$libraries"
echo root:x:0:0::/:/bin/sh >etc/passwd

compiler=$(dirname "$(gcc -print-libgcc-file-name)")
mkdir -p ".$compiler" dev tmp
cp -a "$compiler"/include "$compiler"/*crt*.o "$compiler"/libgcc*.a "$compiler"/libgcc_s.so \
    ".$compiler"
cp -L "$(gcc -print-file-name=liblto_plugin.so)" ".$compiler"
# shellcheck disable=SC2086
"$DROWSE" guest install . make gcc cc as ld ar nm objcopy objdump ranlib strip \
    "$(gcc -print-prog-name=cc1)" "$(gcc -print-prog-name=collect2)" \
    "$(gcc -print-prog-name=lto-wrapper)" \
    /bin/sh /bin/bash awk basename bc cat cmp cp cut dirname echo env expr find getconf grep head \
    ln ls mkdir mv printf rm sed sha1sum sort tail touch tr uname uniq wc xargs whoami $TOOLS
