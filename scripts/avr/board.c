/* Replays rows.h on the controller NAME, and sends its deepest stack, longest step and largest gap. */
#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/pgmspace.h>
#include <avr/sleep.h>
#include <math.h>
#include <stdlib.h>

#define JOINED(a, b) a##b
#define NAMED(a, b) JOINED(a, b)

enum { PAINT = 0x5A };
extern unsigned char __heap_start;
static const float rows[] PROGMEM = {
#include "rows.h"
};
static NAMED(NAME, _memory) memory;

static void send(char letter)
{
    while (!(UCSR0A & _BV(UDRE0))) continue;
    UDR0 = letter;
}

static void send_number(unsigned long number)
{
    char digits[11];
    send('=');
    for (const char *digit = ultoa(number, digits, 10); *digit; digit++) send(*digit);
}

int main(void)
{
    unsigned longest = 0;
    unsigned char *deepest = &__heap_start;
    float x, r, u, gap = 0;
    UCSR0B = _BV(TXEN0), TCCR1B = _BV(CS11) | _BV(CS10); /* a tick is 64 cycles */
    for (volatile unsigned char *byte = deepest; byte < (unsigned char *)SP; byte++) *byte = PAINT;
    NAMED(NAME, _reset)(&memory);
    for (const float *row = rows; row < rows + sizeof rows / sizeof *rows; row += 3) {
        x = pgm_read_float(row), r = pgm_read_float(row + 1), TCNT1 = 0;
        const int refused = NAMED(NAME, _step)(&memory, &x, &r, &u);
        const unsigned ticks = TCNT1;
        if (ticks > longest) longest = ticks;
        gap = refused ? 1000 : fmax(gap, fabs(u - pgm_read_float(row + 2)));
        u = pgm_read_float(row + 2), NAMED(NAME, _applied)(&memory, &u);
    }
    while (*deepest == PAINT) deepest++;
    send_number(RAMEND + 1 - (unsigned)deepest), send_number(longest), send_number(gap * 1e6);
    send('='), send('\n');
    cli();
    sleep_mode(); /* which ends the simulation */
}
