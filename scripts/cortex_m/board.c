/* Start-up code for the emulated board. It also measures each step of the controller NAME. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#define JOINED(a, b, c) a##b##c
#define NAMED(a, b, c) JOINED(a, b, c)
#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSORS REGISTER(0xE000ED88)
#define TICK_CONTROL REGISTER(0xE000E010)
#define TICK_RELOAD REGISTER(0xE000E014)
#define TICKS REGISTER(0xE000E018)

enum { PAINTED = 4096, PAINT = 0x5A5A5A5A, TICK_MASK = 0xFFFFFF };
typedef NAMED(, NAME, _memory) memory_t;

int main(void);
void initialise_monitor_handles(void);
int NAMED(__real_, NAME, _step)(memory_t *, void *, void *, void *);

static uint32_t most_ticks, most_stack;

/* An LQR's step takes one pointer fewer, which the calling convention does not mind. */
int NAMED(__wrap_, NAME, _step)(memory_t *memory, void *x, void *r, void *u)
{
    volatile uint32_t *top;
    uint32_t depth = PAINTED;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (int i = 1; i <= PAINTED; i++) top[-i] = PAINT;
    const uint32_t before = TICKS;
    const int outcome = NAMED(__real_, NAME, _step)(memory, x, r, u);
    const uint32_t ticks = (before - TICKS) & TICK_MASK;
    while (depth && *(top - depth) == PAINT) depth--;
    if (ticks > most_ticks) most_ticks = ticks;
    if (4 * depth > most_stack) most_stack = 4 * depth;
    return outcome;
}

void reset(void)
{
    COPROCESSORS |= 0xFu << 20; /* the floating-point unit */
    TICK_RELOAD = TICK_MASK, TICK_CONTROL = 5;
    initialise_monitor_handles();
    const int failed = main();
    printf("memory %d, stack %d, ticks %d\n", (int)sizeof(memory_t), (int)most_stack, (int)most_ticks);
    fflush(stdout);
    _Exit(failed);
}

static void fault(void) { _Exit(99); }

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))0x400000, reset, fault, fault};
