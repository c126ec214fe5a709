# Unpacks packages of any Debian release, with an apt state of its own so that the host's is left alone.
# For other scripts to source. It needs a Debian host, whose mirror it uses.

# Prints nothing until apt has fetched its lists.
host_mirror() {
    # shellcheck disable=SC2016
    apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p
}

# apt_of RELEASE ARCHITECTURE COMMAND ARGUMENT...: runs apt-get or apt-cache for that release.
apt_of() {
    local -r state=$PWD/target/debian/apt-$1-$2
    local -ra options=(-o "Dir::State=$state" -o "Dir::Cache=$state" -o Dir::State::status=/dev/null
        -o "Dir::Etc::SourceList=$state/sources.list" -o Dir::Etc::SourceParts=- -o Acquire::Languages=none
        -o "APT::Architecture=$2" -o "APT::Architectures=$2" -o APT::Install-Recommends=false
        -o Debug::NoLocking=true -o APT::Sandbox::User=root)
    # The lists of sid are soon out of date.
    if [[ ! $(find "$state/updated" -mmin -360 2> /dev/null) ]]; then
        local mirror
        [[ $(host_mirror) ]] || .ci/install >&2
        mirror=$(host_mirror)
        [[ $mirror ]] || { echo "apt knows no Debian mirror; this needs a Debian host" >&2; exit 1; }
        mkdir -p "$state/lists/partial" "$state/archives/partial"
        echo "deb [arch=$2] $mirror $1 main" > "$state/sources.list"
        apt-get -qq "${options[@]}" update >&2
        touch "$state/updated"
    fi
    (cd "$state/archives" && "$3" "${options[@]}" "${@:4}")
}

# unpack FOLDER RELEASE ARCHITECTURE [--alone] PACKAGE...: adds the packages to the folder, unless it has them.
# They come with those that they depend on, unless --alone is given.
unpack() {
    local -r folder=$1 release=$2 architecture=$3
    local -r record=$folder/.unpacked archives=$PWD/target/debian/apt-$2-$3/archives
    shift 3
    grep -qsxF "$architecture $*" "$record" && return
    rm -f "$archives"/*.deb
    if [[ $1 == --alone ]]; then
        apt_of "$release" "$architecture" apt-get -qq download "${@:2}"
    else
        apt_of "$release" "$architecture" apt-get -qq --download-only install "$@"
    fi
    mkdir -p "$folder"
    local package
    for package in "$archives"/*.deb; do
        dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink -C "$folder"
        rm "$package"
    done
    echo "$architecture $*" >> "$record"
}
