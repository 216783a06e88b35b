// Linked into the client, this interrupts its system calls all the time, as a firmware's timers would.

#define _XOPEN_SOURCE 700

#include <signal.h>
#include <stddef.h>
#include <sys/time.h>

enum { PERIOD_US = 200 };

static void do_nothing(int number) { (void)number; }

__attribute__((constructor)) static void begin_interrupting(void) {
    const struct sigaction without_restart = {.sa_handler = do_nothing};
    sigaction(SIGALRM, &without_restart, NULL);
    const struct itimerval timer = {.it_interval.tv_usec = PERIOD_US, .it_value.tv_usec = PERIOD_US};
    setitimer(ITIMER_REAL, &timer, NULL);
}
