/* QEMU loads the image straight into the MPS2 board's first 4 MB, which are RAM. */
MEMORY { ALL (rwx) : ORIGIN = 0, LENGTH = 4M }
ENTRY(reset)
SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > ALL
    .ARM.exidx : { *(.ARM.exidx*) } > ALL
    .data : ALIGN(4096) { *(.data*) } > ALL
    .bss : { *(.bss*) *(COMMON) } > ALL
    end = ALIGN(8);
}
