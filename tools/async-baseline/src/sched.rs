//! The same favours from the scheduler that kvnode's threads get.

/// The least timer slack and, in the normal class, a short slice.
pub fn keep_time(slice_us: u64) {
    let _ = nix::sys::prctl::set_timerslack(1);
    // SAFETY: no pointer is passed.
    if unsafe { libc::sched_getscheduler(0) } == libc::SCHED_OTHER {
        enter_normal_class(slice_us * 1000);
    }
}

/// For the log's writer, which must not compete with the runtime under chrt.
pub fn step_aside() {
    enter_normal_class(0);
}

/// For a prompt log writer: ahead of every hog, but never of the runtime.
pub fn follow_closely() {
    // SAFETY: all zeros is a valid `sched_param`, which outlives the calls.
    let lowered = unsafe {
        let mut param: libc::sched_param = std::mem::zeroed();
        // Only a real-time class has a priority above 0.
        libc::sched_getparam(0, &mut param);
        param.sched_priority -= 1;
        param.sched_priority > 0 && libc::sched_setparam(0, &param) == 0
    };
    if !lowered {
        step_aside();
        keep_time(500);
    }
}

fn enter_normal_class(sched_runtime: u64) {
    // SAFETY: all zeros is a valid `sched_attr`, which outlives the call.
    unsafe {
        let (size, sched_nice) =
            (size_of::<libc::sched_attr>() as u32, libc::getpriority(libc::PRIO_PROCESS, 0));
        let attributes = libc::sched_attr { size, sched_nice, sched_runtime, ..std::mem::zeroed() };
        libc::syscall(libc::SYS_sched_setattr, 0, &attributes, 0);
    }
}
