/* ProcessPrng of Windows 10, by way of the older RtlGenRandom, which is exported as SystemFunction036. */

unsigned char SystemFunction036(void *bytes, unsigned long length);

__declspec(dllexport) int ProcessPrng(void *bytes, unsigned long long length) {
    return SystemFunction036(bytes, length);
}
