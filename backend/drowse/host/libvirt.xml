<!-- A VM on the disk that drowse@example.service serves. Needs libvirt 7.1 or later. -->
<domain type="kvm">
  <name>example</name>
  <memory unit="GiB">1</memory>
  <!-- drowse reads and writes the guest's memory itself, so it must be shared. -->
  <memoryBacking>
    <source type="memfd"/>
    <access mode="shared"/>
  </memoryBacking>
  <vcpu>2</vcpu>
  <os>
    <type arch="x86_64" machine="q35">hvm</type>
    <boot dev="hd"/>
  </os>
  <features>
    <acpi/>
  </features>
  <devices>
    <disk type="vhostuser" device="disk" snapshot="no">
      <!-- Always raw here, whatever format drowse is given. -->
      <driver name="qemu" type="raw" queues="2"/>
      <source type="unix" path="/run/drowse/example/blk.sock">
        <reconnect enabled="yes" timeout="1"/>
      </source>
      <target dev="vda" bus="virtio"/>
    </disk>
    <console type="pty"/>
  </devices>
</domain>
