"""The seccomp allowlist of a sandbox. All other system calls fail with EPERM.

Omitted on purpose: mounts and namespaces, modules and kexec, BPF and perf, io_uring, userfaultfd, keyrings,
raw sockets, and opening files by handle. Most kernel escapes are found in these.
"""

import errno
import socket
from typing import Any

_ALLOWED = {
    "files": """
        access cachestat chdir chmod chown chroot close close_range copy_file_range creat dup dup2 dup3
        faccessat faccessat2 fadvise64 fallocate fchdir fchmod fchmodat fchmodat2 fchown fchownat fcntl
        fdatasync flock fstat fstatfs fsync ftruncate futimesat getcwd getdents getdents64 ioctl lchown link
        linkat lseek lstat memfd_create mkdir mkdirat mknod mknodat name_to_handle_at newfstatat open openat
        openat2 pipe pipe2 pread64 preadv preadv2 pwrite64 pwritev pwritev2 read readahead readlink readlinkat
        readv rename renameat renameat2 rmdir sendfile splice stat statfs statx symlink symlinkat sync
        sync_file_range syncfs tee truncate umask unlink unlinkat utime utimensat utimes vmsplice write
        writev
    """,
    "attributes": """
        fgetxattr flistxattr fremovexattr fsetxattr getxattr getxattrat lgetxattr listxattr listxattrat
        llistxattr lremovexattr lsetxattr removexattr removexattrat setxattr setxattrat
    """,
    "waiting": """
        epoll_create epoll_create1 epoll_ctl epoll_pwait epoll_pwait2 epoll_wait eventfd eventfd2 futex
        futex_requeue futex_wait futex_waitv futex_wake inotify_add_watch inotify_init inotify_init1
        inotify_rm_watch io_cancel io_destroy io_getevents io_pgetevents io_setup io_submit poll ppoll
        pselect6 select
    """,
    "memory": """
        brk get_mempolicy madvise map_shadow_stack membarrier mincore mlock mlock2 mlockall mmap mprotect
        mremap mseal msync munlock munlockall munmap pkey_alloc pkey_free pkey_mprotect process_mrelease
        remap_file_pages
    """,
    "processes": """
        arch_prctl execve execveat exit exit_group fork get_robust_list getpgid getpgrp getpid getppid
        getrlimit getrusage getsid gettid landlock_add_rule landlock_create_ruleset landlock_restrict_self
        pidfd_open prctl prlimit64 process_vm_readv process_vm_writev ptrace restart_syscall rseq seccomp
        set_robust_list set_tid_address setpgid setrlimit setsid uretprobe vfork wait4 waitid
    """,
    "scheduling": """
        getcpu getpriority ioprio_get ioprio_set sched_get_priority_max sched_get_priority_min
        sched_getaffinity sched_getattr sched_getparam sched_getscheduler sched_rr_get_interval
        sched_setaffinity sched_setattr sched_setparam sched_setscheduler sched_yield setpriority
    """,
    "identity": """
        capget capset getegid geteuid getgid getgroups getresgid getresuid getuid setfsgid setfsuid setgid
        setgroups setregid setresgid setresuid setreuid setuid
    """,
    "signals": """
        kill pause pidfd_send_signal rt_sigaction rt_sigpending rt_sigprocmask rt_sigqueueinfo rt_sigreturn
        rt_sigsuspend rt_sigtimedwait rt_tgsigqueueinfo sigaltstack signalfd signalfd4 tgkill tkill
    """,
    # adjtimex and clock_adjtime can only read here: adjusting the clock needs a capability on the host.
    "time": """
        adjtimex clock_adjtime alarm clock_getres clock_gettime clock_nanosleep getitimer gettimeofday
        nanosleep setitimer time timer_create timer_delete timer_getoverrun timer_gettime timer_settime
        timerfd_create timerfd_gettime timerfd_settime times
    """,
    "sockets": """
        accept accept4 bind connect getpeername getsockname getsockopt listen recvfrom recvmmsg recvmsg
        sendmmsg sendmsg sendto setsockopt shutdown
    """,
    "ipc": """
        mq_getsetattr mq_notify mq_open mq_timedreceive mq_timedsend mq_unlink msgctl msgget msgrcv msgsnd
        semctl semget semop semtimedop shmat shmctl shmdt shmget
    """,
    "system": "getrandom sysinfo uname",
}
_FAMILIES = (socket.AF_UNIX, socket.AF_NETLINK)
# Root has CAP_NET_RAW, so this list is what denies it raw and packet sockets.
_IP_SOCKETS = [
    (family, kind)
    for family in (socket.AF_INET, socket.AF_INET6)
    for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM, socket.SOCK_SEQPACKET)
]
_SOCKET_TYPE = 0xF  # the rest of that argument is flags
# Linux; `linux32` and `setarch --uname-2.6`; no address randomisation, for debuggers; a query
_PERSONALITIES = (0, 0x8, 0x20000, 0x20008, 0x40000, 0xFFFFFFFF)
_NEW_NAMESPACES = 0x7E020000  # every CLONE_NEW* flag that clone takes


def profile() -> dict[str, Any]:
    """Build the profile for the host's architecture. A 32-bit program is killed at its first call."""

    def allow(names: str, **argument: Any) -> dict[str, Any]:
        conditions = [{"index": 0, **argument}] if argument else []
        return {"names": names.split(), "action": "SCMP_ACT_ALLOW", "args": conditions}

    def allow_socket(family: int, kind: int) -> dict[str, Any]:
        rule = allow("socket", op="SCMP_CMP_EQ", value=family)
        rule["args"].append({"index": 1, "op": "SCMP_CMP_MASKED_EQ", "value": _SOCKET_TYPE, "valueTwo": kind})
        return rule

    return {
        "defaultAction": "SCMP_ACT_ERRNO",
        "defaultErrnoRet": errno.EPERM,
        "syscalls": [
            allow(" ".join(_ALLOWED.values())),
            *(allow("socket", op="SCMP_CMP_EQ", value=int(family)) for family in _FAMILIES),
            *(allow_socket(int(family), int(kind)) for family, kind in _IP_SOCKETS),
            allow("socketpair", op="SCMP_CMP_EQ", value=int(socket.AF_UNIX)),
            *(allow("personality", op="SCMP_CMP_EQ", value=value) for value in _PERSONALITIES),
            allow("clone", op="SCMP_CMP_MASKED_EQ", value=_NEW_NAMESPACES, valueTwo=0),
            # A filter cannot see clone3's flags. On ENOSYS the C library falls back to clone.
            {"names": ["clone3"], "action": "SCMP_ACT_ERRNO", "errnoRet": errno.ENOSYS},
        ],
    }
