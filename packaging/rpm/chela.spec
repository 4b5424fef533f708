# Wraps the files that packaging/pack has laid out. The description and the scripts are the .deb's.

# The program is already stripped, and may be another processor's.
%global __os_install_post %{nil}
%global debug_package %{nil}
%global _build_id_links none
%global _buildhost localhost
%global use_source_date_epoch_as_buildtime 1
%global clamp_mtime_to_source_date_epoch 1

Name: chela
Version: %{chela_version}
Release: 1
Summary: %{chela_summary}
License: MIT OR Apache-2.0
AutoReqProv: no
Requires: glibc >= %{chela_glibc}
Recommends: ca-certificates

%description
%include %{_topdir}/description

%install
cp -a "%{_topdir}/files/usr" "%{buildroot}/"

# rpm gives each script the number of versions that will be left installed.
%post
if [ "$1" = 1 ]; then set -- configure ""; else set -- configure earlier; fi
%include %{_topdir}/postinst

%preun
if [ "$1" = 0 ]; then set -- remove; else set -- upgrade; fi
%include %{_topdir}/prerm

%postun
if [ "$1" = 0 ]; then set -- remove; else set -- upgrade; fi
%include %{_topdir}/postrm

%files
/usr/bin/chela
/usr/lib/systemd/system/chela.service
/usr/lib/sysusers.d/chela.conf
/usr/share/bash-completion/completions/chela
/usr/share/fish/vendor_completions.d/chela.fish
/usr/share/zsh/site-functions/_chela
%doc /usr/share/man/man1/*
%dir /usr/share/doc/chela
%doc /usr/share/doc/chela/README.md
%doc /usr/share/doc/chela/CHANGELOG.md
%doc /usr/share/doc/chela/docs
%license /usr/share/doc/chela/*LICENSE*
